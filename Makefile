PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint docs results floors cortex

demo: .venv/base
	$(BIN)/pcac run truss

test: .venv/test
	$(BIN)/pytest -n auto --maxprocesses 4 -m "not slow"

test-all: .venv/test
	$(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A broken link, or a page that the navigation lacks, is an error.
docs: .venv/dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

# The tables of docs/results.md.
results: .venv/base
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/python tools/results.py

# The tests, with every dependency at the lowest version that pyproject.toml allows. The logs
# extra is left out, since mat-io needs a later NumPy than pcac does.
floors: .venv/dev
	$(PYTHON) -m venv --clear .venv/floors
	$(BIN)/python tools/floors.py > .venv/floors/pins.txt
	.venv/floors/bin/pip install --quiet --constraint .venv/floors/pins.txt \
		--editable ".[control,fmi,dask,gym,tclab,modbus,opcua,mqtt,serial,operate]" \
		amqtt hypothesis playwright pytest pytest-xdist pythonfmu slycot
	.venv/floors/bin/pytest -n auto --maxprocesses 4 --ignore tests/test_experiments/test_log_files.py

# Generated C on an emulated Cortex-M7. It needs gcc-arm-none-eabi, newlib and qemu-system-arm.
cortex: .venv/base
	$(BIN)/python tools/cortex.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/test .venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$(@F)]"
	touch $@
