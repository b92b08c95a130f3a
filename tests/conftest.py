import inspect
import os
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.ranks import lasting_objects

torch.set_num_threads(1)  # the tensors are tiny, and test processes run side by side
os.environ["OMP_NUM_THREADS"] = "1"
# With more ranks than cores, gloo's threads wake up and then spin on a lock that the thread they displaced
# still holds. Under this policy, which children inherit, a thread that wakes displaces none.
with suppress(AttributeError, OSError):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real tables, graphs, MNIST and Cora that CONTRIBUTING.md describes."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHDEC_DATA", default))
    if not folder.is_dir():
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report(f"no real data at {folder}: set TORCHDEC_DATA to its folder")
    return folder


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with lasting_objects():
        return (yield)


def pytest_collection_modifyitems(items):
    """Mark the tests that start other processes, which `make quick` leaves out."""
    for item in items:
        if {"on_ranks", "torchrun", "subprocess"} & set(inspect.unwrap(item.function).__code__.co_names):
            item.add_marker(pytest.mark.launches)
