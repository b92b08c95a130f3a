"""A module per family of methods, each with `CASES`: a `Case` by name of method."""

import importlib

from torchdec.optim import table


def case_of(name):
    return importlib.import_module(f"{__name__}.{table.find(name).family}").CASES[name]
