PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test sweep lab docs lint bench screenshots images

demo: .venv/.core
	$(BIN)/python -m symeif

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

sweep: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal -m slow

lab: .venv/.lab
	$(BIN)/jupyter lab notebooks

docs: .venv/.docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m tests.benchmarks

screenshots: .venv/.browser docs
	$(BIN)/python tests/browser/check_site.py
	$(BIN)/python tests/browser/screenshots.py

images: .venv/.browser
	$(BIN)/python docs/images/make.py

EXTRAS_dev = [dev]
EXTRAS_lab = [lab,data,examples]
EXTRAS_docs = [docs]
EXTRAS_bench = [bench]
EXTRAS_browser = [browser]

.venv/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
