PYTHON ?= python3
BIN := .venv/bin
# These start Ray.
SERVICE_TESTS := $(addprefix tests/,cluster worker service tuning/drill cli cell control client protocols)
# These hold a service to its deadlines, so no other service may start beside them.
DEADLINE_TESTS := $(addprefix tests/,cluster/test_autoscaling.py cluster/test_preemption.py cell/test_deadlines.py)
# Two processes take files in turn, in the order given. `tests/conftest.py` keeps together what shares a service.
IN_PARALLEL := --numprocesses 2 --dist loadgroup --no-loadscope-reorder
# These start no service and download no model. Beside them run the scheduler's, less its longest simulations.
QUICK_TESTS := $(addprefix tests/,autoscaling backfill codes config images outputs ray_runtime worker test_layout.py)

.PHONY: demo race-peers test test-quick test-scheduling test-others test-service test-service-deadlines test-service-rest test-library lint format

demo: .venv/has-demo
	$(BIN)/gcc-ray drill --requests 20 --plot results/drill.png

# The service's tests spend much of their time waiting for Ray. The rest runs in those gaps, and only in those.
test: .venv/has-dev
	$(MAKE) --jobs 2 --keep-going --output-sync test-service test-library

test-quick: .venv/has-dev
	OMP_NUM_THREADS=1 $(MAKE) --jobs 2 --keep-going --output-sync test-scheduling test-others

test-scheduling: .venv/has-dev
	$(BIN)/pytest --quiet tests/scheduling --ignore tests/scheduling/quality -k 'not (second_reads or any_faults)'

test-others: .venv/has-dev
	$(BIN)/pytest --quiet $(QUICK_TESTS) -k 'not real_photos'

test-service: .venv/has-dev
	$(MAKE) --jobs 1 --keep-going test-service-deadlines test-service-rest

test-service-deadlines: .venv/has-dev
	$(BIN)/pytest $(DEADLINE_TESTS)

test-service-rest: .venv/has-dev
	$(BIN)/pytest $(IN_PARALLEL) $(SERVICE_TESTS) $(DEADLINE_TESTS:%=--ignore %)

test-library: .venv/has-dev
	chrt --idle 0 $(MAKE) lint
	OMP_NUM_THREADS=1 chrt --idle 0 $(BIN)/pytest $(IN_PARALLEL) $(SERVICE_TESTS:%=--ignore %)

lint: .venv/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

format: .venv/has-dev
	$(BIN)/ruff check --fix
	$(BIN)/ruff format

race-peers: .venv/has-benchmarks
	$(MAKE) build/triton

# The Triton server, from NVIDIA's wheel. It is kept apart, since its Python backend needs NumPy 1.
build/triton:
	rm -rf $@.partial
	$(BIN)/pip install --progress-bar off --no-deps --target $@.partial nvidia-pytriton==0.7.0 'numpy<2'
	version=$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_python_version())') && \
		cd $@.partial/pytriton/tritonserver && \
		cp python_backend_stubs/$$version/triton_python_backend_stub backends/python
	mv $@.partial $@

# The project with one of its extras, such as .venv/has-benchmarks.
.venv/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --progress-bar off --editable '.[$*]'
	touch $@
