# Each target first makes a virtual environment and installs the package in it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Enough of the tests to reach every library: SciPy, Numba, OpenDSS, HELICS, OEDISI and the rest.
QUICK := tests/test_compatibility.py tests/files tests/oedisi tests/scenario \
	tests/network/test_mesh.py tests/results/test_report.py tests/exports/test_exports.py \
	tests/analysis/test_estimate_outputs.py tests/analysis/test_study.py

.PHONY: demo test test-lowest lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/helics-mase demo

# The tests start hundreds of processes, each of which would otherwise compile the source again
# where Python is told not to write bytecode.
test: $(VENV)/.installed
	$(BIN)/python -m compileall -q helics_mase
	$(BIN)/python -m pytest -n 2 --dist loadfile

# On the lowest version of each dependency that setup.cfg allows. Those need Python 3.11.
test-lowest: $(VENV)-lowest/.installed
	NUMBA_CACHE_DIR=$(abspath $(VENV))-lowest/numba $(VENV)-lowest/bin/python -m pytest -n 2 --dist loadfile $(QUICK)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the manual in site/. A broken link or a page missing from mkdocs.yml fails it.
docs: $(VENV)/.docs-installed
	$(BIN)/mkdocs build

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e '.[benchmark]'
	$(BIN)/python benchmarks $(PARTS)

$(VENV)/.installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e '.[test,lint]'
	touch $@

$(VENV)/.docs-installed: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@

$(VENV)-lowest/.installed: setup.cfg .ci/lowest.py
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/lowest.py > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet -c $(@D)/constraints.txt -e '.[test]'
	touch $@
