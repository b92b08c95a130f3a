PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-gpu lint bench docs

# The automatic choice beside the survey's best gossip method. Each demo writes to a new folder under runs/.
demo: .venv/installed
	$(BIN)/torchdec compare --methods auto,APAPC

test: .venv/installed
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-gpu: .venv/installed
	TORCHDEC_DEVICE=cuda $(BIN)/pytest -q tests/devices

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks.all

docs: .venv/installed
	$(BIN)/python docs/generate.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[dev]"
	touch $@
