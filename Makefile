# Each target makes the virtual environment it needs. Example: make test PYTHON=python3.13 VENV=.venv-313
PYTHON ?= python3
VENV ?= .venv
OLD_VENV ?= $(VENV)-old
JOBS ?= 2

BIN := $(VENV)/bin
INSTALL := -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint

demo: $(VENV)/.has-base
	$(BIN)/zvnumba demo demo

# Cached kernels ignore NUMBA_BOUNDSCHECK, so the second run compiles into an empty cache.
test: $(VENV)/.has-test $(OLD_VENV)/.has-reference
	ZVNUMBA_OLD_REFERENCE="$(abspath $(OLD_VENV))/bin/python" $(BIN)/python -m pytest -q -n $(JOBS)
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$$cache" $(BIN)/python -m pytest -q -n $(JOBS) tests/kernels

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/pyvenv.cfg $(OLD_VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("zvnumba needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)

$(VENV)/.has-base: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python $(INSTALL) --editable .
	@touch $@

$(VENV)/.has-test: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python $(INSTALL) --editable '.[test]'
	@touch $@

# mypy checks our calls against the optional libraries, so they must be there.
$(VENV)/.has-lint: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python $(INSTALL) --editable '.[all,lint]'
	@touch $@

# The release that reads format 0.7 cannot share an environment with the current one.
$(OLD_VENV)/.has-reference: | $(OLD_VENV)/pyvenv.cfg
	$(OLD_VENV)/bin/python $(INSTALL) zarr-vectors==0.2.0
	@touch $@
