ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)
OLDEST := .venv-oldest/$(SCRIPTS)/python
INSTRUMENTS := .venv-instruments/$(SCRIPTS)/python
QCTRL := $(BIN)/python -m qctrl
# More arguments for qctrl or pytest, as in: make run ARGS="seed=1"
ARGS ?=

# What `make paper` runs. Finished jobs are skipped, so a second call can add to the first.
SETTINGS ?= 'glob([*_fine,*_coarse,gaussian_*])'
ALGOS ?= grape,grape_paper,a3c,a3c_ppo
SEEDS ?= 0,1,2

# The MLflow versions whose servers `make test-old-servers` tries.
OLD_MLFLOWS ?= 2.22 3.1 3.17

# The vendors' packages for `make test-instruments`. Those of the second list are installed without
# their dependencies.
INSTRUMENT_PACKAGES := zhinst-seqc-compiler qm-qua PySide6-Essentials fysom rpyc ruamel.yaml "tinyrpc<=1.1.0"
INSTRUMENT_PACKAGES_NO_DEPS := qudi-core qudi-iqo-modules pulsestreamer

.PHONY: run test test-processes test-thorough lint docs ui paper test-cluster test-old-servers \
    test-instruments test-oldest bench

run: .venv/.runtime
	$(QCTRL) algo=a3c_ppo noise=emission $(ARGS)

test: .venv/.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not processes and not slow" $(ARGS)

# Signals, outages, races and notebooks, which start processes; and the tests that take longer.
test-processes: .venv/.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "processes or slow" $(ARGS)

# The long forms of the random combinations and of the calibration, which print their counts.
test-thorough: .venv/.installed
	QCTRL_THOROUGH=1 $(BIN)/python -m pytest -n 2 --dist worksteal -rP \
	    tests/combinations tests/calibration $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

ui: .venv/.runtime
	$(QCTRL) task=ui $(ARGS)

paper: .venv/.runtime
	$(QCTRL) -m experiment=$(SETTINGS) algo=$(ALGOS) seed=$(SEEDS) tracking.experiment=paper \
	    hydra.sweep.dir=outputs/paper \
	    'hydra.sweep.subdir=$${hydra.runtime.choices.experiment}/$${algo.name}_$${objective.name}_$${seed}' $(ARGS)
	$(QCTRL) task=report task.run=outputs/paper

# Ray and Slurm for real. Needs root on Debian: it installs Slurm and makes a network namespace.
test-cluster: .venv-cluster/.installed
	tests/cluster/run.sh .venv-cluster/bin/python $(ARGS)

# Runs against real tracking servers of older MLflows, each in an environment of its own.
test-old-servers: .venv/.installed $(OLD_MLFLOWS:%=.venv-mlflow-%/.installed)
	QCTRL_OLD_MLFLOWS="$(OLD_MLFLOWS:%=.venv-mlflow-%/$(SCRIPTS)/python)" \
	    $(BIN)/python -m pytest tests/old_servers $(ARGS)

# Checks the exported files with the vendors' own offline tools.
test-instruments: .venv-instruments/.installed
	$(INSTRUMENTS) -m pytest tests/instruments $(ARGS)

# Every test, against the lower bounds of pyproject.toml. They are for Python 3.11, and on Linux
# their torch is a CUDA build of several GB.
test-oldest: .venv-oldest/.installed
	$(OLDEST) -m pytest -n 2 --dist worksteal $(ARGS)

bench: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	$(BIN)/python -m tests.benchmarks $(ARGS)

# Apart from .venv, because Ray's launcher holds back other packages.
.venv-cluster/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-cluster
	.venv-cluster/bin/python -m pip install --quiet -c constraints.txt -e ".[ray,slurm]" pytest
	touch $@

# MLflow 2.22 does not start with SQLAlchemy 2.1.
.venv-mlflow-%/.installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/$(SCRIPTS)/python -m pip install --quiet "mlflow==$*.*" "sqlalchemy<2.1"
	touch $@

# The vendors' packages stay out of .venv. This environment sees those of .venv after its own.
SITE_PACKAGES := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
.venv-instruments/.installed: .venv/.installed Makefile
	$(BIN)/python -m venv --clear $(@D)
	$(INSTRUMENTS) -m pip install --quiet -c constraints.txt $(INSTRUMENT_PACKAGES)
	$(if $(INSTRUMENT_PACKAGES_NO_DEPS),$(INSTRUMENTS) -m pip install --quiet --no-deps $(INSTRUMENT_PACKAGES_NO_DEPS))
	$(BIN)/python $(SITE_PACKAGES) >"$$($(INSTRUMENTS) $(SITE_PACKAGES))/qctrl_venv.pth"
	touch $@

.venv-oldest/.installed: pyproject.toml tests/oldest.py
	test -x $(OLDEST) || $(PYTHON) -m venv .venv-oldest
	$(OLDEST) -m tests.oldest >.venv-oldest/constraints.txt
	$(OLDEST) -m pip install --quiet -c .venv-oldest/constraints.txt -e ".[test,gym]"
	touch $@

# What a run needs, and no more.
.venv/.runtime: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

# The tools for tests, linting and the manual, too.
.venv/.installed: .venv/.runtime
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[test,dev]"
	touch $@
