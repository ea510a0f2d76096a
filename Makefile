PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: docs pictures demo test test-slow test-jax lint notebooks bench

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 -m slow

# The quick tests of what reads or rewrites JAX's programs, which a new release of JAX is most likely to break.
JAX_TESTS := tracing hoisting sparsity kinks kinked_equalities piecewise spellings spectra functions batching flat_loop kernels devices mesh_axes layers widening
test-jax: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 -m "not slow" $(JAX_TESTS:%=tests/test_%.py)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Add INPLACE=--inplace to store the new outputs in the notebooks.
NOTEBOOKS := $(wildcard notebooks/*.ipynb)
.PHONY: $(NOTEBOOKS)
notebooks: $(NOTEBOOKS)
$(NOTEBOOKS): $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout=400 $(INPLACE) $@

# The site, in build/site.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build

pictures: $(VENV)/.test
	$(BIN)/python examples/draw_tutorial.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(PARTS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
