PYTHON ?= python3
BIN := .venv/bin
# Nothing is byte-compiled at installation, so let Python keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow

demo: .venv/has-data
	$(BIN)/python benchmarks/demo.py

test: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: .venv/has-dev
	$(BIN)/pytest -q -n 2 -m slow

# Installs the package with one extra, and again whenever its requirements change.
.venv/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
