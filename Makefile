# Each target sets up what it needs, so any of them works in a fresh clone.
PYTHON ?= python3
VENV ?= .venv
TF215 := .venv-tf215

export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: demo setup test test-slow test-tf215 lint bench

demo: setup
	$(VENV)/bin/upl demo

setup: $(VENV)/.ready

test: setup
	$(VENV)/bin/pytest -m "not slow"

test-slow: $(VENV)/.dev
	$(VENV)/bin/pytest -m slow

# The TensorFlow that Horovod's GPU build needs. It has no release for Python 3.12 or later.
test-tf215:
	$(MAKE) VENV=$(TF215) PINS="tensorflow==2.15.1 'pyarrow<26'" setup
	$(TF215)/bin/pytest -m "not slow" tests/training tests/serving/test_export.py

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/lint-imports --no-cache --no-logo
	$(VENV)/bin/mypy

bench: setup
	$(VENV)/bin/pip install --quiet --editable '.[bench]'
	$(VENV)/bin/python -m benchmarks $(ARGS)

$(VENV)/.ready: setup.py
	@command -v $(PYTHON) > /dev/null || { echo "No $(PYTHON). Install it: sudo apt-get install python3 python3-venv"; exit 1; }
	@$(PYTHON) upl_dist/_toolchain/preflight.py
	@echo "Installing upl_dist, Spark and TensorFlow into $(VENV). This takes a few minutes, once."
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable '.[test]' $(PINS)
	$(VENV)/bin/upl install-horovod
	@touch $@

$(VENV)/.dev: $(VENV)/.ready
	$(VENV)/bin/pip install --quiet --editable '.[dev]'
	@touch $@
