"""In a real kernel, with a clock that the test moves."""

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

SET_UP = """
import time, types
from sympy import stats
import symeif as se
from symeif import progress
shown, write = [], progress._Display.write
progress._Display.write = lambda self, text: (shown.append(text), write(self, text))
X = se.Continuous("X")
law = se.Law(stats.Normal(X, 0, 1))
"""
QUICK = "progress.time = types.SimpleNamespace(monotonic=lambda: 0); se.evaluate(se.E(X), law); print(shown)"
SLOW = """
ticks = iter(range(10**6))
progress.time = types.SimpleNamespace(monotonic=lambda: next(ticks))
value = se.evaluate(se.E(se.expit(X + 1)), law)
"""


@pytest.mark.slow
def test_long_work_in_a_notebook_says_so_and_leaves_nothing_behind():
    cells = [SET_UP, f"shown.clear(); {QUICK}", SLOW, "print(shown[0], repr(shown[-1]))"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(notebook, timeout=None, startup_timeout=600).execute()
    _, quick, slow, after = (cell.outputs for cell in notebook.cells)
    assert quick[0].text == "[]\n"
    assert [output.data["text/plain"] for output in slow] == [""]
    assert after[0].text == "symeif is working: 2 s ''\n"
