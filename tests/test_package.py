import ast
import shutil
import subprocess
import sys
from pathlib import Path

import symeif

ROOT = Path(symeif.__file__).parent
LAYERS = [
    {"errors", "budget", "parallel"},
    {"language"},
    {"laws"},
    {"models"},
    {"symbolic", "numeric"},
    {"estimation", "studies", "verification"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def run(*arguments, **options):
    return subprocess.check_output([sys.executable, *arguments], encoding="utf-8", **options)


def test_imports_point_down_the_layout():
    for path in ROOT.glob("*/**/*.py"):
        package = path.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > len(package):
                assert LEVEL[node.module.split(".")[0]] < LEVEL[package[0]], f"{path} imports {node.module}"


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
