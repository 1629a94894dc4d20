PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint format

demo: .venv/has-demo
	$(BIN)/gcc-ray drill --requests 20 --plot results/drill.png

test: lint
	$(BIN)/pytest

lint: .venv/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

format: .venv/has-dev
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

# The project with one of its extras, such as .venv/has-benchmarks.
.venv/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --progress-bar off --editable '.[$*]'
	touch $@
