PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 8
NEW_ENOUGH = -c 'import sys; sys.exit(sys.version_info < (3, 11))'

.PHONY: fig2 test test-slow test-a100 lint docs gallery bench launches
fig2: $(VENV)/has-core
	$(BIN)/python -m aoi_jax.sweep configs/fig2.yaml

test: $(VENV)/has-dev
	$(PYTEST) --dist loadfile -m 'not slow and not a100'

test-slow: $(VENV)/has-dev
	$(PYTEST) --dist worksteal -m slow --durations 10

test-a100: $(VENV)/has-dev $(VENV)/a100
	PYTHONPATH=$(VENV)/a100 JAX_PLATFORMS=cpu $(PYTEST) -m a100

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every warning is an error, so a broken link, anchor or picture fails the build.
docs: $(VENV)/has-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

gallery: $(VENV)/has-core
	$(BIN)/python docs/draw_gallery.py $(ONLY)

bench: $(VENV)/has-bench
	$(BIN)/python -m pip install --quiet --no-deps mdpax
	$(BIN)/python -m benchmarks $(ONLY)

launches: $(VENV)/a100
	PYTHONPATH=$(VENV)/a100 $(BIN)/python -m benchmarks launches

$(BIN)/python:
	@$(PYTHON) $(NEW_ENOUGH) || { echo "aoi_jax needs Python 3.11 or later. Name one: make PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	@$(BIN)/python $(NEW_ENOUGH) || { echo "aoi_jax needs Python 3.11 or later, and $(VENV) has an older one. Delete $(VENV), and run make again." >&2; exit 1; }
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@

# XLA's compiler for NVIDIA GPUs. It is kept apart, or JAX would look for a driver at every start.
$(VENV)/a100: $(VENV)/has-core
	version=$$($(BIN)/python -c 'import jax; print(jax.__version__)') && \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $@ \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@
