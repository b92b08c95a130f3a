PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-gpu lint bench docs site pictures

# The automatic choice beside the survey's best gossip method. Each demo writes to a new folder under runs/.
demo: .venv/core
	$(BIN)/torchdec compare --methods auto,APAPC

test: .venv/installed
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-gpu: .venv/installed
	TORCHDEC_DEVICE=cuda $(BIN)/pytest -q tests/devices

lint: .venv/installed site
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks.all

docs: .venv/installed
	$(BIN)/python docs/generate.py

site: .venv/installed
	$(BIN)/mkdocs build

pictures: .venv/installed
	$(BIN)/python -m docs.draw

# The package alone, which is all that the demo needs.
.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[dev]"
	touch $@ .venv/core
