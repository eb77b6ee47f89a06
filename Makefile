PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
STUDIES := solver bias coverage bands bandwidths size size_sampling robustness small_samples boundary \
	independence predictions model_kinds agreement far_minima lowest_minimum bounds quantiles few_clusters

.PHONY: demo test test-slow lint docs bench studies test-oldest test-install

demo: $(VENV)/installed-base
	$(BIN)/python docs/demo.py build/demo.png

test: $(VENV)/installed-test
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

# What `test` leaves out, and the property tests with all their examples.
test-slow: $(VENV)/installed-test
	GELRESID_EXAMPLES=$${GELRESID_EXAMPLES:-1} $(BIN)/pytest -q -n auto --dist worksteal -m "slow or hypothesis"

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

bench: $(VENV)/installed-bench
	$(BIN)/python -m tests.benchmarks.speed

studies: $(VENV)/installed-base
	for study in $(STUDIES); do $(BIN)/python -m tests.studies.$$study || exit; done

# The quick tests again, with each requirement at the lowest version that setup.cfg allows.
# Later releases of the two packages named below need a later NumPy.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^install_requires/,/^$$/s/^ *\([^>]*\)>=\([^,]*\).*/\1==\2/p' setup.cfg > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install -q -c .venv-oldest/pins.txt -e ".[test]" pyarrow==17.0.0 linearmodels==6.1
	.venv-oldest/bin/pytest -q -n auto --dist worksteal -m "not slow"

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-base: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/installed-%: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
