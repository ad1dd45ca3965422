"""The code in the README and the docs prints what they show, and the manual leaves nothing out."""

import re
from pathlib import Path

import matplotlib
import pytest

import symeif
from symeif.printing.display import Displayed

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
GALLERY = sorted((DOCS / "gallery").glob("*.md"))  # test_gallery.py runs their code


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def unindented(text):
    return re.sub(r"(?m)^ +", "", text)


def links(page):
    """The file and the anchor of each link inside the repository."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`]*`", "", prose(page)))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_is_shown(page, capsys, monkeypatch, tmp_path):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    for code, shown in re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text("utf-8"), re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        for part in shown.split("...\n"):
            assert unindented(part) in unindented(printed)


@pytest.mark.parametrize("page", [*PAGES, *GALLERY], ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    assert [path for path, _ in links(page) if not path.is_file()] == []
    assert [(path.name, anchor) for path, anchor in links(page) if anchor and anchor not in anchors(path)] == []


def test_every_page_and_notebook_is_in_an_index():
    listed = {path for index in (DOCS / "index.md", DOCS / "gallery" / "index.md") for path, _ in links(index)}
    everything = {*PAGES, *GALLERY, *(ROOT / "notebooks").glob("*.ipynb")}
    assert {path.resolve() for path in everything - {DOCS / "index.md"}} - listed == set()


def test_the_reference_has_every_public_name_and_every_result():
    listed = re.findall(r"(?m)^\.\. auto\w+:: symeif\.([\w.]+)", (DOCS / "reference.md").read_text("utf-8"))
    assert sorted(name for name in listed if "." not in name) == sorted(symeif.__all__)
    assert [name for name in symeif.__all__ if not getattr(symeif, name).__doc__] == []
    results = {kind.__name__ for kind in Displayed.__subclasses__() if kind.__module__.startswith("symeif.")}
    assert results - {name.rpartition(".")[2] for name in listed} == set()
