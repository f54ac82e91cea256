# Every target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# An environment with PETSc and MPI: from conda-forge, or else on top of the system's packages.
MPI_ENV ?= $(abspath $(VENV))-mpi

.PHONY: demo test test-lowest test-mpi lint docs bench bench-bayes bench-calibration bench-noise bench-memory bench-sharp bench-stepping bench-references bench-transport bench-coefficients bench-speed bench-mpi

demo: $(VENV)/.has-core
	$(BIN)/fracinv demo

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# uv can resolve each dependency to the floor that pyproject.toml declares.
test-lowest: $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct -e '.[test]'
	$(VENV)-lowest/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-mpi: $(MPI_ENV)/.has-mpi
	PATH="$(MPI_ENV)/bin:$$PATH" $(MPI_ENV)/bin/python -m pytest -q tests/mpi --needs-mpi

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With `python -m`, Zensical can import docs/formulas.py. It lets a missing page in the nav pass,
# and leaves that link ending in .md, which grep finds.
docs: $(VENV)/.has-docs
	$(BIN)/python -m zensical build --clean --strict
	! grep -o 'href="[^":]*\.md"' site/index.html

bench: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.convergence $(FLAGS)
	$(BIN)/python -m benchmarks.paper $(FLAGS)

bench-bayes: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks.bayes $(FLAGS)

bench-noise: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.noise $(FLAGS)

bench-calibration: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.calibration $(FLAGS)

bench-memory: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.memory $(FLAGS)

bench-sharp: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.sharp $(FLAGS)

bench-stepping: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks.stepping $(FLAGS)

bench-references: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.references $(FLAGS)

bench-transport: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks.transport $(FLAGS)

bench-coefficients: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.coefficients $(FLAGS)

bench-speed: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks.speed $(FLAGS)
	$(BIN)/python -m benchmarks.filters $(FLAGS)

bench-mpi: $(MPI_ENV)/.has-mpi
	PATH="$(MPI_ENV)/bin:$$PATH" $(MPI_ENV)/bin/python -m benchmarks.ranks $(FLAGS)

$(MPI_ENV)/bin/python:
	@if command -v micromamba >/dev/null; then \
	  micromamba create --yes --quiet --prefix $(MPI_ENV) --channel conda-forge \
	    python=3.12 pip openmpi mpi4py petsc4py "petsc=*=real*"; \
	elif $(PYTHON) -c "import mpi4py, petsc4py" 2>/dev/null; then \
	  $(PYTHON) -m venv --system-site-packages $(MPI_ENV); \
	else \
	  echo "This needs micromamba, or a Python with petsc4py and mpi4py." >&2; exit 1; \
	fi

$(MPI_ENV)/.has-mpi: pyproject.toml | $(MPI_ENV)/bin/python
	$(MPI_ENV)/bin/python -m pip install --quiet --editable . pytest
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter-out core,$*),[$*])'
	touch $@
