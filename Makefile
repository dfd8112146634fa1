# Each target makes the virtual environment it needs. Example: make test PYTHON=python3.13 VENV=.venv-313
PYTHON ?= python3
VENV ?= .venv
OLD_VENV ?= $(VENV)-old
JOBS ?= 2

BIN := $(VENV)/bin
INSTALL := -m pip install --quiet --disable-pip-version-check

# The viewer's page needs no build. npm fetches only the tools that check it.
NODE_TOOLS := @biomejs/biome@2.6.11 typescript@7.1.2
NODE_BIN := $(VENV)/node/node_modules/.bin

.PHONY: demo test lint lint-python lint-page browser

demo: $(VENV)/.has-base
	$(BIN)/zvnumba demo demo

# Cached kernels ignore NUMBA_BOUNDSCHECK, so the second run compiles into an empty cache.
test: $(VENV)/.has-test $(OLD_VENV)/.has-reference
	ZVNUMBA_OLD_REFERENCE="$(abspath $(OLD_VENV))/bin/python" $(BIN)/python -m pytest -q -rfEs -n $(JOBS)
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$$cache" $(BIN)/python -m pytest -q -n $(JOBS) tests/kernels

lint: lint-python lint-page

lint-python: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-page: $(VENV)/.has-node-tools
	$(NODE_BIN)/biome check --error-on-warnings .
	$(NODE_BIN)/tsc

# For the viewer's tests, on Debian. Without a browser they are skipped.
browser:
ifndef ZVNUMBA_CHROMIUM
	@command -v chromium || { \
	  [ "$$(id -u)" = 0 ] || sudo=sudo; \
	  $$sudo apt-get update -qq && $$sudo env DEBIAN_FRONTEND=noninteractive \
	    apt-get install -y -qq --no-install-recommends chromium > /dev/null; }
endif
	"$${ZVNUMBA_CHROMIUM:-chromium}" --version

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

$(VENV)/.has-node-tools: Makefile | $(VENV)/pyvenv.cfg
	@command -v npm > /dev/null || { echo "Checking the page needs npm; make lint-python does not."; exit 1; }
	npm install --silent --no-save --no-audit --no-fund --prefix $(VENV)/node $(NODE_TOOLS)
	@touch $@

# The release that reads format 0.7 cannot share an environment with the current one.
$(OLD_VENV)/.has-reference: | $(OLD_VENV)/pyvenv.cfg
	$(OLD_VENV)/bin/python $(INSTALL) zarr-vectors==0.2.0
	@touch $@
