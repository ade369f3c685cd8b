PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check

# One tested set. setup.cfg has the ranges.
TORCH = torch==2.13.0
CORE = numpy==2.4.6 scipy==1.17.1 numba==0.68.1 tensorboard==2.22.0 matplotlib==3.11.2 tqdm==4.70.2 \
	psutil==7.2.2 filelock==4.7.0 threadpoolctl==3.8.0 pytest==9.2.0 hypothesis==6.177.1 \
	pytest-xdist==3.9.0 stim==1.16.0
TOOLS = ruff==0.17.8 mypy==2.5.0
SDKS = qiskit==2.6.3 qiskit-aer==0.18.4 qiskit-experiments==0.14.2 pennylane==0.45.1 cirq-core==1.7.0 \
	quimb==1.15.0 physics-tenpy==1.1.1 h5py==3.16.0 qiskit-ibm-runtime==0.52.1 openpyxl==3.1.5 \
	amazon-braket-sdk==1.127.5 amazon-braket-pennylane-plugin==1.36.1

.PHONY: demo test lint sdks

demo: $(VENV)/installed
	$(BIN)/python scripts/train.py

test: $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/installed
	$(PIP) $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With these, `make test` also runs the round trips through the real libraries.
sdks: $(VENV)/installed
	$(PIP) $(TORCH) $(CORE) $(SDKS)
	# It pins an older Qiskit, and its Aer device works with this one.
	$(PIP) --no-deps pennylane-qiskit==0.45.0

$(VENV)/installed: Makefile setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(PIP) $(TORCH) $(CORE) --editable ".[test]"
	touch $@
