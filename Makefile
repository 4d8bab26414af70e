PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint notebooks bench docs

run: .venv/base
	$(BIN)/ehjax reproduce --out results

test: .venv/test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

notebooks: .venv/test
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest -q -n 2 --nbmake notebooks

bench: .venv/bench
	$(BIN)/python -m experiments.benchmarks $(ONLY)

docs: .venv/base
	$(BIN)/python docs/build_api.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ehjax needs Python 3.11 or newer; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# Each of these files marks one set of extras as installed.
.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/test .venv/dev .venv/bench: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/base $(if $(filter dev,$*),.venv/test)
