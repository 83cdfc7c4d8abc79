# Every target creates .venv itself. Only Python 3.11 or later and make are needed.
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
LAB_FLAGS ?=
BENCHMARKS ?= $(basename $(notdir $(shell grep -l '^if __name__' benchmarks/*.py)))

BIN := $(VENV)/bin
# Python 3.11 gets PyMC 5, and later versions get PyMC 6.
PINS = constraints/pymc$$($(BIN)/python -c 'import sys; print(5 if sys.version_info < (3, 12) else 6)').txt
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint $(PINS)
# Chains and tests already fill the cores, so threads inside BLAS would only compete with them.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/python -m pytest -n $(WORKERS) --maxprocesses 8 --dist loadfile

.PHONY: demo test test-slow test-slow-ci test-pymc test-examples lint notebooks check-notebooks \
	docs lab benchmarks

demo: $(VENV)/.runs
	$(BIN)/hetgen demo

test: $(VENV)/.develops
	$(PYTEST)

test-slow: $(VENV)/.develops
	$(PYTEST) --dist load -m slow

# The part of the slow tier that CI has time for.
test-slow-ci: $(VENV)/.develops
	$(PYTEST) --dist load -m slow tests/engines/gibbs/test_calibration.py tests/steps/test_geweke.py \
		tests/test_respelling.py tests/results/summaries/test_reliability.py

test-pymc: $(VENV)/.develops
	$(PYTEST) -m "pymc and not slow"

test-examples: $(VENV)/.develops
	$(PYTEST) --dist load -m "pymc and slow" tests/examples

lint: $(VENV)/.develops
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.develops
	$(ONE_THREAD) $(BIN)/python -m notebooks.build
	$(ONE_THREAD) $(BIN)/python -m notebooks.overview

check-notebooks: $(VENV)/.develops
	$(ONE_THREAD) $(BIN)/python -m notebooks.build --check

# Every page is read again, and any warning, such as a broken link or anchor, fails the build.
docs: $(VENV)/.documents
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site
	@echo "Open build/site/index.html in a browser."

lab: $(VENV)/.teaches
	$(ONE_THREAD) $(BIN)/jupyter-lab --notebook-dir . $(LAB_FLAGS) $(firstword $(sort $(wildcard notebooks/*.ipynb)))

benchmarks: $(VENV)/.develops
	for name in $(BENCHMARKS); do $(ONE_THREAD) $(BIN)/python -m benchmarks.$$name || exit 1; done

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("hetgen needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.runs: $(VENV)/.created pyproject.toml $(wildcard constraints/*.txt)
	@echo "Installing hetgen and its dependencies into $(VENV)"
	@$(INSTALL) --editable .
	@touch $@

$(VENV)/.develops: $(VENV)/.created pyproject.toml $(wildcard constraints/*.txt)
	@echo "Installing hetgen, its dependencies and its extras into $(VENV)"
	@$(INSTALL) --editable ".[test,dask,notebooks]"
	@touch $@ $(VENV)/.runs

$(VENV)/.documents: $(VENV)/.created pyproject.toml $(wildcard constraints/*.txt)
	@echo "Installing hetgen and Sphinx into $(VENV)"
	@$(INSTALL) --editable ".[docs]"
	@touch $@ $(VENV)/.runs

$(VENV)/.teaches: $(VENV)/.created pyproject.toml $(wildcard constraints/*.txt)
	@echo "Installing hetgen and JupyterLab into $(VENV)"
	@$(INSTALL) --editable ".[notebooks,lab]"
	@touch $@ $(VENV)/.runs
