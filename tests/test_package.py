import ast
import graphlib
import shutil
import subprocess
import sys
from pathlib import Path

import symeif

ROOT = Path(symeif.__file__).parent
LAYERS = [
    {"errors", "parts"},
    {"budget", "parallel", "numbers", "progress"},
    {"language", "integration"},
    {"printing", "calculus"},
    {"laws"},
    {"models"},
    {"mechanism"},
    {"identification"},
    {"symbolic", "numeric"},
    {"estimation", "studies", "verification"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
MODULES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def run(*arguments, **options):
    return subprocess.check_output([sys.executable, *arguments], encoding="utf-8", **options)


def imports(module):
    """The package's modules that it imports anywhere: at the top, inside a function, or for types alone."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in node.names:
                yield next(
                    m
                    for m in ((*base, name.name), (*base, name.name, "__init__"), base, (*base, "__init__"))
                    if m in MODULES
                )


def test_imports_point_down_the_layout():
    for module in (module for module in MODULES if len(module) > 1):
        for other in imports(module):
            assert other[0] == module[0] or LEVEL[other[0]] < LEVEL[module[0]], f"{module} imports {other}"


def test_a_model_is_plain_data():
    assert "integration" not in {other[0] for module in MODULES if module[0] == "models" for other in imports(module)}


def test_no_imports_form_a_circle():
    order = list(graphlib.TopologicalSorter({module: set(imports(module)) for module in MODULES}).static_order())
    assert len(order) == len(MODULES)


def test_heavy_libraries_load_on_first_use():
    heavy = "{'matplotlib', 'pandas', 'sklearn', 'scipy', 'ipywidgets'}"
    assert run("-c", f"import sys; from symeif import *; print(sorted({heavy} & set(sys.modules)))") == "[]\n"


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source / "symeif", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT.parent / name, source)
    run("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, source)
    assert (site / "symeif" / "py.typed").exists()
    assert str(site) in run("-c", "import symeif; print(symeif.__file__)", cwd=site)
    printed = run("-m", "symeif", cwd=site)
    assert printed.count("-0.9625420979020979021") == printed.count("7.2506321737691089089") == 2
    assert "First-order conditions" in printed
