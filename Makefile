# Each target sets up what it needs, so any of them works in a fresh clone.
PYTHON ?= python3
VENV ?= .venv
TRIALS ?= .venv
# Each has a Spark of its own, and takes whole files, as their tests share runs.
TEST_PROCESSES ?= 2

export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: demo setup test test-slow lint reference bench
.PHONY: test-versions test-oldest test-tf215 test-py312 test-py313

demo: setup
	$(VENV)/bin/upl demo

setup: $(VENV)/.ready

test: setup
	$(VENV)/bin/pytest -m "not slow" --numprocesses $(TEST_PROCESSES) --dist loadfile

test-slow: $(VENV)/.dev $(VENV)/azurite
	$(VENV)/bin/pytest -m slow $(ARGS)

# The whole suite in environments of their own, which need python3.11, python3.12 and python3.13.
test-versions: test-oldest test-tf215 test-py312 test-py313

TRIAL = $(MAKE) VENV=$(TRIALS)-$(@:test-%=%) test
OLDEST = $(shell sed -nE '/extras_require/q; s/.*"([a-z0-9-]+)[][a-z]*>=([0-9a-z.]+).*/\1==\2/p' setup.py | uniq)

test-oldest:
	$(TRIAL) PYTHON=python3.11 PINS="$(OLDEST)"

# A TensorFlow that holds NumPy below 2. It has no release for Python 3.12 or later.
test-tf215:
	$(TRIAL) PYTHON=python3.11 PINS="tensorflow==2.15.1 'pyspark==3.5.*'"

test-py312:
	$(TRIAL) PYTHON=python3.12 PINS="'pyspark==4.0.*'"

test-py313:
	$(TRIAL) PYTHON=python3.13

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/lint-imports --no-cache --no-logo
	$(VENV)/bin/mypy

reference: setup
	$(VENV)/bin/python docs/make_reference.py

bench: setup
	$(VENV)/bin/pip install --quiet --editable '.[bench]'
	$(VENV)/bin/python -m benchmarks $(ARGS)

$(VENV)/.ready: setup.py upl_dist/_toolchain/horovod.py upl_dist/_toolchain/horovod_patches.py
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

# Azure's emulator. Its tests are skipped on a machine without npm.
$(VENV)/azurite: | $(VENV)/.ready
	if command -v npm > /dev/null; then npm install --silent --prefix $@ azurite@3.35.0; fi
