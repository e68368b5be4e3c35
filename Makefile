PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install run test lint docs check-install check-gpu bench speed ablations paper scaling studies own-data uncertainty table-bench callback-bench serving-bench encoder-bench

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

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

check-install:
	PYTHON=$(PYTHON) bash scripts/check_install.sh

check-gpu: $(INSTALLED)
	$(BIN)/python -m scripts.check_gpu

# The measurements in docs/. Each resumes from scripts/results/.
BENCH_INSTALLED := .venv/.bench-installed
SIZE ?= quick

$(BENCH_INSTALLED): $(INSTALLED)
	$(BIN)/pip install -e ".[bench]"
	touch $@

bench: $(BENCH_INSTALLED)
	$(BIN)/python -m scripts.bench --size $(SIZE) $(ARGS)

speed ablations scaling studies serving-bench: $(INSTALLED)
	$(BIN)/python -m scripts.$(subst -,_,$@) $(ARGS)

paper: $(INSTALLED)
	$(BIN)/python -m scripts.paper_mnist $(ARGS)

own-data uncertainty table-bench callback-bench encoder-bench: $(BENCH_INSTALLED)
	$(BIN)/python -m scripts.$(subst -,_,$@) $(ARGS)
