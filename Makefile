# Each target first makes the environment in .venv. `make PYTHON=python3.13 …` picks its interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

PYTEST := $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

.PHONY: demo test coverage test-lowest test-cluster test-newest test-wheel test-containers lint bench accuracy experiments pictures reference

demo: $(VENV)/.base
	$(BIN)/chopnod demo --overwrite

test: $(VENV)/.test
	$(PYTEST)

# The same tests, which are slower while their branches are counted.
coverage: $(VENV)/.test
	$(PYTEST) --cov

# In an environment of its own. It needs Python 3.11, the oldest that we support, for its old wheels.
test-lowest: $(VENV)/.base
	.ci/lowest-test $(ARGS)

# Needs root: it installs Slurm, Grid Engine and Chromium if they are missing, and runs them on loopback.
test-cluster: $(VENV)/.test $(VENV)/.browser
	.ci/cluster-tests $(ARGS)

# The same on the newest Python that our dependencies allow, in an environment of its own.
test-newest:
	.ci/newest-test $(ARGS)

test-wheel: $(VENV)/.base
	.ci/wheel-test

# Checks the Compose and Kubernetes files with their own tools. It needs micromamba or docker-compose.
test-containers: $(VENV)/.base
	.ci/container-test

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# `make bench ARGS=--large` adds the large runs; `ARGS=kernels` runs one group.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# `make accuracy ARGS="--data DIR"` names the folder of real frames; `ARGS=--help` lists the rest.
accuracy: $(VENV)/.base
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

experiments: $(VENV)/.base
	$(BIN)/python -m benchmarks.experiments

# Remakes the pictures of the README and the tutorial.
pictures: $(VENV)/.base
	$(BIN)/python -m benchmarks.pictures

# Rewrites docs/reference.md from the options and the docstrings.
reference: $(VENV)/.base
	$(BIN)/python docs/make_reference.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@# pip does this for an installed package. Where Python may not cache bytecode, each run would do it anew.
	$(BIN)/python -m compileall -q chopnod_dask
	touch $@

$(addprefix $(VENV)/.,test browser lint bench): $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
