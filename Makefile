PYTHON ?= python3
BIN := .venv/bin
FLOORS ?= .venv/floors
INSTALL := -m pip install --quiet --disable-pip-version-check
# Each worker starts on its own half, so that a file's tests share what they compile.
PYTEST := -m pytest -q -n 2 --dist worksteal

.PHONY: run test test-long test-all test-floors lint notebooks bench docs
.NOTPARALLEL:

run: .venv/base
	$(BIN)/ehjax reproduce --out results

test: .venv/test
	$(BIN)/python $(PYTEST) -m "not long" $(ARGS)

test-long: .venv/test
	$(BIN)/python $(PYTEST) -m long $(ARGS)

test-all: test test-long

test-floors: $(FLOORS)/installed
	$(FLOORS)/bin/python $(INSTALL) --no-build-isolation --no-deps .
	$(FLOORS)/bin/python $(PYTEST) -m "not long" $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

notebooks: .venv/test
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest -q -n 2 --nbmake notebooks

bench: .venv/bench
	$(BIN)/python -m experiments.benchmarks $(ONLY)

docs: .venv/docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ehjax needs Python 3.11 or newer; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# Each of these files marks one set of extras as installed.
.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable .
	@touch $@

.venv/test .venv/docs .venv/dev .venv/bench: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable '.[$*]'
	@touch $@ .venv/base $(if $(filter dev,$*),.venv/test .venv/docs)

$(FLOORS)/installed: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python $(INSTALL) --requirement $(FLOORS)/pins.txt '.[test]'
	@touch $@
