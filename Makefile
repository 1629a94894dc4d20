PYTHON ?= python3
BIN := .venv/bin
SERVICE_TESTS := tests/cli tests/client tests/cluster tests/service

.PHONY: demo test test-service test-library lint format

demo: .venv/has-demo
	$(BIN)/gcc-ray drill --requests 20 --plot results/drill.png

# The service's tests spend much of their time waiting for Ray. The rest runs in those gaps, and only in those.
test: .venv/has-dev
	$(MAKE) --jobs 2 --keep-going --output-sync test-service test-library

test-service: .venv/has-dev
	$(BIN)/pytest $(SERVICE_TESTS)

test-library: .venv/has-dev
	chrt --idle 0 $(MAKE) lint
	OMP_NUM_THREADS=1 chrt --idle 0 $(BIN)/pytest $(SERVICE_TESTS:%=--ignore %)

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
