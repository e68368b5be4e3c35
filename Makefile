PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install run test lint bench speed studies own-data

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev]"
	touch $@

run: $(INSTALLED)
	$(BIN)/python train.py $(ARGS)

test: $(INSTALLED)
	$(BIN)/pytest -n 2 $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The measurements in docs/. Each resumes from scripts/results/.
BENCH_INSTALLED := .venv/.bench-installed
SIZE ?= quick

$(BENCH_INSTALLED): $(INSTALLED)
	$(BIN)/pip install -e ".[bench]"
	touch $@

bench: $(BENCH_INSTALLED)
	$(BIN)/python -m scripts.bench --size $(SIZE) $(ARGS)

speed: $(INSTALLED)
	$(BIN)/python -m scripts.speed $(ARGS)

studies: $(INSTALLED)
	$(BIN)/python -m scripts.studies $(ARGS)

own-data: $(BENCH_INSTALLED)
	$(BIN)/python -m scripts.own_data
