"""Running a recipe in this process, and reading what it logged."""

import runpy
from unittest import mock

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.ranks import ROOT


def run_recipe(name, *arguments):
    """The recipe's global variables."""
    path = str(ROOT / "recipes" / f"{name}.py")
    with mock.patch("sys.argv", [path, *map(str, arguments)]):
        return runpy.run_path(path, run_name="__main__")


def curves(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
