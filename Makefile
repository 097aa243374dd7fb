PYTHON ?= python3
VENV ?= .venv
SITE ?= site
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmarks

demo: $(VENV)/.product
	$(BIN)/jaxfwd calibrate calibration/oil/quotes.csv --out demo
	$(BIN)/jaxfwd price demo/model.json calibration/oil/book.csv
	@echo "The report is in demo/report.html"

test: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --site-dir $(SITE)
	@echo "The manual is in $(SITE)/index.html"

benchmarks: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py

$(VENV)/.product: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.product
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
