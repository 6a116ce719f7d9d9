PYTHON ?= python3
BIN := .venv/bin
QCTRL := $(BIN)/python -m qctrl
# More arguments for qctrl or pytest, as in: make run ARGS="seed=1"
ARGS ?=

# What `make paper` runs. Finished jobs are skipped, so a second call can add to the first.
SETTINGS ?= 'glob([*_fine,*_coarse,gaussian_*])'
ALGOS ?= grape,grape_paper,a3c,a3c_ppo
SEEDS ?= 0,1,2

.PHONY: run test test-processes lint ui paper test-cluster bench

run: .venv/.installed
	$(QCTRL) algo=a3c_ppo noise=emission $(ARGS)

test: .venv/.installed
	$(BIN)/python -m pytest -n 2 -m "not processes" $(ARGS)

# Signals, outages and races, which spend most of their time starting processes.
test-processes: .venv/.installed
	$(BIN)/python -m pytest -n 2 -m processes $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

ui: .venv/.installed
	$(QCTRL) task=ui $(ARGS)

paper: .venv/.installed
	$(QCTRL) -m experiment=$(SETTINGS) algo=$(ALGOS) seed=$(SEEDS) tracking.experiment=paper \
	    hydra.sweep.dir=outputs/paper \
	    'hydra.sweep.subdir=$${hydra.runtime.choices.experiment}/$${algo.name}_$${objective.name}_$${seed}' $(ARGS)
	$(QCTRL) task=report task.run=outputs/paper

# Ray and Slurm for real. Needs root on Debian: it installs Slurm and makes a network namespace.
test-cluster: .venv-cluster/.installed
	tests/cluster/run.sh .venv-cluster/bin/python $(ARGS)

bench: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	$(BIN)/python -m tests.benchmarks $(ARGS)

# Apart from .venv, because Ray's launcher holds back other packages.
.venv-cluster/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-cluster
	.venv-cluster/bin/python -m pip install --quiet -c constraints.txt -e ".[ray,slurm]" pytest
	touch $@

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
