PYTHON ?= python3
BIN := .venv/bin
QCTRL := $(BIN)/python -m qctrl
# More arguments for qctrl or pytest, as in: make run ARGS="seed=1"
ARGS ?=

.PHONY: run test lint ui

run: .venv/.installed
	$(QCTRL) algo=a3c_ppo noise=emission $(ARGS)

test: .venv/.installed
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

ui: .venv/.installed
	$(QCTRL) task=ui $(ARGS)

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
