VENV ?= .venv
PYTHON ?= python3
# MPI=mpich installs MPICH into a new environment even if the machine has an MPI.
MPI ?= site
export PATH := $(abspath $(VENV))/bin:$(PATH)
# The tests start more ranks than a laptop has cores, which Open MPI refuses by default.
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
# It also refuses to run as root, which is the only user in most containers.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
MPIEXEC ?= mpiexec
READY := $(VENV)/.installed

.PHONY: help install demo test test-long test-ranks test-faults test-hosts test-slurm test-install lint clean

help:  ## list these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-14s %s\n", $$1, $$2}' Makefile

install: $(READY)  ## make the virtual environment and install into it

$(READY): setup.cfg pyproject.toml scripts/install.sh
	bash scripts/install.sh "$(PYTHON)" "$(VENV)" "$(MPI)"
	touch "$@"

demo: $(READY)  ## simulate the paper's PSR J1807-2459 observation and find it on two ranks
	$(MPIEXEC) -n 2 parfourier simulate -o demo/J1807-2459.dat --samples 13865600 --dt 125e-6 \
	    --pulsar period=0.003059,snr=25,width=0.2,orbit=6120:0.0122:-660 --red-knee 1 --seed 2002
	$(MPIEXEC) -n 2 parfourier search demo/J1807-2459.dat -o demo --report
	@echo "Open demo/J1807-2459.report.html in a browser."

test: $(READY)  ## run the serial tests side by side, then the MPI tests
	python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not mpi and not long and not hosts and not slurm and not install"
	$(MAKE) --no-print-directory test-ranks

test-long: $(READY)  ## run the few slow tests that `make test` leaves out
	python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m long

test-ranks: $(READY)  ## run only the MPI tests, on two and three ranks
	$(MPIEXEC) -n 2 python -m mpi4py -m pytest -qx -p no:cacheprovider --with-mpi -m mpi
	$(MPIEXEC) -n 3 python -m mpi4py -m pytest -qx -p no:cacheprovider --with-mpi -m mpi

test-faults: $(READY)  ## run only the tests that start ranks and make them fail
	python -m pytest -q tests/cli/test_faults.py tests/cli/test_resume.py tests/parallel/test_launch.py

test-hosts: $(READY)  ## run whole jobs over several make-believe hosts, and on 64 ranks (needs MPICH, iproute2 and root)
	python -m pytest -q -m hosts

test-slurm: $(READY)  ## run the batch scripts under a private one-node SLURM (needs its daemons, and root)
	bash tests/slurm/with_slurm.sh python -m pytest -q -m slurm

test-install: $(READY)  ## install into new environments (wheel, git, oldest dependencies) and search with each
	python -m pytest -q -m install

lint: $(READY)  ## ruff on all the code, mypy on the package
	ruff check .
	ruff format --check .
	python -m mypy

clean:  ## remove the virtual environment and the demo's files
	rm -rf "$(VENV)" demo build *.egg-info
