# Needs only Python 3.11 or later. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PACKAGE := --constraint constraints.txt --editable '.[airflow,connect,dev]'
# Workers run side by side, each with one Spark session for all its tests and one numerical thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile
SIMULATIONS := estimators/test_evidence.py estimators/test_ratio.py estimators/test_recommended.py \
  explore/test_kinds.py explore/test_planning.py estimators/test_check.py

.PHONY: help install demo test test-fast test-slow lint docs format clean

help: ## List these targets
	@sed -n 's/^\([a-z-]*\):.*## /make \1|/p' Makefile | awk -F'|' '{printf "%-14s%s\n", $$1, $$2}'

install: $(INSTALLED) ## Install the package, Airflow and the tools into .venv

demo: $(INSTALLED) ## Evaluate a simulated week, and write its review page
	@$(BIN)/ope demo

test: $(INSTALLED) ## Run the tests; ARGS go to pytest
	$(PYTEST) $(ARGS)

test-fast: $(INSTALLED) ## Run the tests that need no Spark, server or long simulation
	$(PYTEST) tests/core tests/jobs/config tests/jobs/results/test_statistics.py \
	  $(SIMULATIONS:%=--ignore tests/core/%) $(ARGS)

test-slow: $(INSTALLED) ## Run the long tests that make test leaves out
	$(BIN)/pytest -m slow $(ARGS)

lint: $(INSTALLED) ## Check style, types, layers, the manual, the Dockerfile and the compose file
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/mkdocs build
	$(BIN)/hadolint docker/Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker/compose.yaml
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/ci.yml

docs: $(INSTALLED) ## Regenerate the config reference, and build the manual into site/
	$(BIN)/python docs/tools/config_reference.py
	$(BIN)/mkdocs build

format: $(INSTALLED) ## Format the code and sort its imports
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

clean: ## Remove .venv and the tools' caches; results in .ope stay
	rm -rf .venv dist site .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# uv is several times faster, but does not read pip's settings, so pip is the fallback.
# Compiled bytecode halves the time that each start spends on imports.
$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt uv \
	  && UV_SYSTEM_CERTS=1 $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode $(PACKAGE) \
	  || $(BIN)/pip install $(PACKAGE)
	@touch $@
