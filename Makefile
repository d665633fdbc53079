PYTHON ?= python3
VENV ?= .venv
# Extra requirements for pip, such as jax==0.10.0.
PINS ?=
BIN := $(VENV)/bin
# The workers share their compiled programs, and so do later runs.
PYTEST = JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 $(BIN)/pytest -n 2

.PHONY: demo test test-long lint bench bench-gpu gpu-model test-gpu-model pictures check-install

demo: $(VENV)/.base
	$(BIN)/iadmmn demo

test: $(VENV)/.with-test
	$(PYTEST) -m "not long" $(ARGS)

test-long: $(VENV)/.with-test $(EXTRAS:%=$(VENV)/.with-%)
	$(PYTEST) -m long $(ARGS)

lint: $(VENV)/.with-lint $(VENV)/.with-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.with-bench $(EXTRAS:%=$(VENV)/.with-%)
	$(BIN)/python -m benchmarks $(ARGS)

# It installs nothing, so that it runs offline: PYTHON must have the package's dependencies.
bench-gpu:
	$(PYTHON) -m benchmarks device --device gpu $(ARGS)

# These two compile for a GPU that is not there. The compiler's plugin would spoil other runs of JAX,
# so it has an environment of its own.
WITH_COMPILER = JAX_PLATFORMS=cpu $(MAKE) VENV=$(VENV)-gpu-model EXTRAS=gpu-model

gpu-model:
	$(WITH_COMPILER) bench ARGS="gpu_model $(ARGS)"

test-gpu-model:
	$(WITH_COMPILER) test-long ARGS="tests/engine/test_gpu_program.py -k a100 $(ARGS)"

# Redraw the pictures of the docs from the examples on their pages.
pictures: $(VENV)/.with-test
	$(BIN)/python -m tests.test_docs

check-install: $(VENV)/.with-lint
	bash .ci/check-install $(BIN)/python

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e . $(PINS)
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/pip install --quiet -e ".[$*]" $(PINS)
	touch $@
