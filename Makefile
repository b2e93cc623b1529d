PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -n 2 --dist loadfile

.PHONY: demo lint quick test test-apptainer test-image test-matrix test-slurm

demo: $(VENV)/.installed
	$(BIN)/bids-mrfparc-demo demo

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

quick: lint
	$(PYTEST) -m "not slow"

test: lint
	$(PYTEST)

test-apptainer test-image test-slurm: test-%: $(VENV)/.installed-test
	PATH="$(abspath $(BIN)):$$PATH" tools/test_$*.sh

test-matrix:
	tools/test_matrix.sh $(CELLS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[raw,lint,test]'
	touch $@ $(VENV)/.installed
