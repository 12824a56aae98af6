# Each target sets up what it needs, in a virtual environment with MPI from a wheel.
PYTHON ?= python3
VENV ?= .venv
MPI ?= mpich
RANKS ?= 2
BIN = $(abspath $(VENV))/bin

.PHONY: demo test lint install

demo: $(VENV)/.demo
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m hpc_e4dvar

test: install
	$(BIN)/python -m pytest $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/.dev

$(VENV)/.demo: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[$(MPI)]'
	touch $@

$(VENV)/.dev: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable '.[$(MPI),jax,dev]'
	touch $@

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)
