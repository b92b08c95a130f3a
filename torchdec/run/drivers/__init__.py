"""A driver joins a problem, an oracle and a method, so that the training loop is the same for all."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchdec.optim.row import Row
    from torchdec.problems.base import Problem
    from torchdec.run.config import Config
    from torchdec.run.drivers.base import Driver

BY_ORACLE = {
    "gradient": "gradient.GradientDriver",
    "subgradient": "nonsmooth.NonsmoothDriver",
    "values": "nonsmooth.NonsmoothDriver",
    "conjugate": "conjugate.ConjugateDriver",
    "saddle": "saddle.SaddleDriver",
    "closure": "closure.ClosureDriver",
    "optimizer": "wrapped.WrappedDriver",
}


def build_driver(config: "Config", problem: "Problem", row: "Row") -> "Driver":
    module, name = BY_ORACLE["saddle" if row.family == "saddle" else row.oracle].split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)(config, problem, row)
