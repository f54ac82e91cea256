# Every target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench bench-bayes bench-calibration bench-noise bench-memory bench-sharp bench-speed

demo: $(VENV)/.has-core
	$(BIN)/fracinv demo

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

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

bench-speed: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks.speed $(FLAGS)
	$(BIN)/python -m benchmarks.filters $(FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter-out core,$*),[$*])'
	touch $@
