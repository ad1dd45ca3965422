"""Every notebook runs, and its outputs tell the story that its text does."""

import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"

# The number of figures, and what the outputs say, in order.
STORIES = {
    "01-start": (
        0,
        [
            "A*(Y - mu_1(W))/pi(W)",
            "pi_hat(W) - pi(W)",
            "1.2766797322278415605",
            "1.2766797322278415605",
            "One-step estimate",
        ],
    ),
    "02-example-1": (3, ["q(X)/(1 - xi*(X - 3/8))", "-0.962542097902098", "plateau reads -0.963", "SelectionSlider"]),
    "03-example-2": (2, ["w(L1)*(Y - Q_1(L1))", "7.25063217376911", "Plateau", "7.251"]),
    "04-verify": (
        0,
        [
            "Wrong:",
            "treated as known",
            "A term is missing",
            "Counterexample",
            "Efficient:",
            "g(W) is treated as known",
            "Inefficient:",
        ],
    ),
    "05-below-float64": (1, [(_EIF := "0.23855876856450266747063045086"), "Plateau", "0.2386", "No plateau", _EIF]),
    "06-nhefs": (1, ["3.206422 0.5285", "difference", "5 repetitions", "Targeted estimate"]),
    "07-what-a-restriction-buys": (
        1,
        ["variance known 3.29 100 symmetric 3.00 91 logistic 3.00 91", "trial 9.684 100", "9.567 66", "Inefficient:"],
    ),
    "08-hidden-variables": (
        1,
        [
            *("A*(Y - mu_1(W))/pi(W)", "Identification", "(Y0 - E[Y0])*(Y1 - E[Y1])", "One-step estimate"),
            *("does not determine", "0.25 0.25 0.73 0.92"),
        ],
    ),
    "09-survival": (1, ["dM(u)/G(u, W)", "years gained 0.41", "(A - A_bar(u)) dM(u)", "-0.363", "Positivity fails"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_tells_its_story(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # another backend would keep the figures out of the outputs
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)

    # With no folders to search, "python3" is this interpreter, whatever kernels the user has installed.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    assert manager.kernel_spec.argv[0] == sys.executable
    NotebookClient(notebook, km=manager, timeout=None, startup_timeout=600).execute(cleanup_kc=True)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    shown = [output.data for output in outputs if "data" in output]
    figures, phrases = STORIES[path.stem]
    assert sum("image/png" in data for data in shown) == figures
    text = " ".join(word for data in shown for word in data.get("text/plain", "").split())
    for phrase in phrases:
        assert phrase in text
        text = text.partition(phrase)[2]
