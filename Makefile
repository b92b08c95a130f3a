PYTHON ?= python3
BIN := .venv/bin

# The core of every package, with each method's convergence, resuming and pinned trajectory.
QUICK := $(addprefix tests/, optim/test_generic.py common topology prox oracles problems \
  network/test_network.py network/test_constraint.py nn/test_replicas.py nn/test_state.py nn/test_losses.py \
  data/test_loader.py data/test_kinds.py data/test_partitions.py data/test_readers.py ot/test_oracle.py \
  optim/test_base.py optim/deep/test_gossip.py optim/deep/test_wrapper.py optim/federated/test_fedavg.py \
  trust/test_liars.py run/test_api.py cli/test_predict.py \
  test_compatibility.py test_trajectories.py test_docstrings.py)

.PHONY: demo quick test test-gpu lint bench docs site pictures

# The automatic choice beside the survey's best gossip method. Each demo writes to a new folder under runs/.
demo: .venv/core
	$(BIN)/torchdec compare --methods auto,APAPC

quick: .venv/installed
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile -m "not launches" $(QUICK)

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
