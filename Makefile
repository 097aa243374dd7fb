PYTHON ?= python3
VENV ?= .venv
SITE ?= site
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmarks upgrade

demo: $(VENV)/.product
	$(BIN)/jaxfwd calibrate calibration/oil/quotes.csv --out demo
	$(BIN)/jaxfwd price demo/model.json calibration/oil/book.csv
	@echo "The report is in demo/report.html"

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --site-dir $(SITE)
	@echo "The manual is in $(SITE)/index.html"

benchmarks: $(VENV)/.product
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --editable ".[benchmarks]"
	$(BIN)/python benchmarks/run.py

# Tests the newest release of every dependency, and only then makes those the ones to install.
upgrade: $(VENV)/.dev
	rm -rf build/newest && mkdir -p build/newest
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-emit-package jaxfwd \
		--no-header --no-annotate --quiet --output-file build/newest/constraints.txt
	$(MAKE) lint test VENV=build/newest/venv CONSTRAINTS=build/newest/constraints.txt
	cp build/newest/constraints.txt $(CONSTRAINTS)

$(VENV)/.product: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.product
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --editable ".[dev]"
	touch $@
