PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TESTS ?= -m "not slow"
# Further requirements, such as another version of JAX.
PINS ?=
# Nothing is byte-compiled at installation, so let Python keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-engine

demo: $(VENV)/has-data
	$(BIN)/python benchmarks/demo.py

test: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal $(TESTS)

test-slow: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-engine: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m engine

# Installs the package with one extra, and again whenever its requirements change.
$(VENV)/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
