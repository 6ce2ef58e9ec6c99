PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 8

.PHONY: fig2 test test-slow lint bench
fig2: $(VENV)/has-core
	$(BIN)/python -m aoi_jax.sweep configs/fig2.yaml

test: $(VENV)/has-dev
	$(PYTEST) --dist loadfile -m 'not slow'

test-slow: $(VENV)/has-dev
	$(PYTEST) --dist worksteal -m slow

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
