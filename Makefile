PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 8
PIP_INTO = $(BIN)/python -m pip install --quiet --no-deps --target
NEW_ENOUGH = -c 'import sys; sys.exit(sys.version_info < (3, 11))'
HAS_CUDA = -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("jax_plugins"))'

.PHONY: fig2 test test-slow test-jax test-h100 lint docs gallery bench launches gpu-check
fig2: $(VENV)/has-core
	$(BIN)/python -m aoi_jax.sweep configs/fig2.yaml

test: $(VENV)/has-dev
	$(PYTEST) --dist loadfile -m 'not slow and not h100'

test-slow: $(VENV)/has-dev
	$(PYTEST) --dist worksteal -m slow --durations 10

# What a new release of JAX or of Python can break: compiling, tracing and reading users' code.
test-jax: $(VENV)/has-dev
	$(PYTEST) --dist loadfile -m 'not slow and not h100' tests/compiler tests/model/test_own_model_mistakes.py \
		tests/model/test_stray_indices.py tests/simulation/test_backends.py tests/simulation/test_gpu.py \
		tests/simulation/test_own_policies.py tests/simulation/test_silent_policy_mistakes.py \
		tests/simulation/test_valid_jax_in_policies.py tests/api/test_public_api.py tests/api/test_strict_jax.py

test-h100: $(VENV)/has-dev $(VENV)/h100
	PYTHONPATH=$(VENV)/h100 JAX_PLATFORMS=cpu $(PYTEST) -m h100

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

launches: $(VENV)/h100
	PYTHONPATH=$(VENV)/h100 $(BIN)/python -m benchmarks launches

# If $(PYTHON) has JAX for CUDA already, this installs nothing, and so needs no network.
gpu-check:
	@command -v nvidia-smi >/dev/null || { echo "No GPU can be used, so nothing was checked. This machine has no NVIDIA driver (nvidia-smi)." >&2; exit 2; }
	@if $(PYTHON) $(HAS_CUDA); then $(PYTHON) -m benchmarks gpu; \
	else $(MAKE) --no-print-directory $(VENV)/has-gpu-check && $(BIN)/python -m benchmarks gpu; fi

$(BIN)/python:
	@$(PYTHON) $(NEW_ENOUGH) || { echo "aoi_jax needs Python 3.11 or later. Name one: make PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	@$(BIN)/python $(NEW_ENOUGH) || { echo "aoi_jax needs Python 3.11 or later, and $(VENV) has an older one. Delete $(VENV), and run make again." >&2; exit 1; }
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@

# XLA's compiler for NVIDIA GPUs. It is kept apart, or JAX would look for a driver at every start.
# Its plugin can be released later than JAX, and works only with its own release, which comes too.
$(VENV)/h100: $(VENV)/has-core
	rm -rf $@ $@.part
	jax=$$($(BIN)/python -c 'import jax; print(jax.__version__)') && \
	$(PIP_INTO) $@.part "jax-cuda12-plugin<=$$jax" nvidia-cuda-nvcc-cu12 && \
	plugin=$$(basename $@.part/jax_cuda12_plugin-*.dist-info .dist-info | cut -d- -f2) && \
	$(PIP_INTO) $@.part jax-cuda12-pjrt==$$plugin && \
	{ [ $$plugin = $$jax ] || $(PIP_INTO) $@.part jax==$$plugin jaxlib==$$plugin; }
	mv $@.part $@
