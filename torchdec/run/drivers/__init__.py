"""A driver joins a problem, an oracle and a method, so that the training loop is the same for all."""

import importlib
from typing import TYPE_CHECKING

from torchdec.run.regularization import regularize

if TYPE_CHECKING:
    from torchdec.optim.row import Row
    from torchdec.problems.base import Problem
    from torchdec.run.config import Config
    from torchdec.run.drivers.base import Driver

BY_FAMILY = {"saddle": "saddle.SaddleDriver", "federated": "federated.FederatedDriver"}
BY_ORACLE = {
    "gradient": "gradient.GradientDriver",
    "subgradient": "nonsmooth.NonsmoothDriver",
    "values": "nonsmooth.NonsmoothDriver",
    "conjugate": "conjugate.ConjugateDriver",
    "closure": "closure.ClosureDriver",
    "optimizer": "wrapped.WrappedDriver",
}


def build_driver(config: "Config", problem: "Problem", row: "Row") -> "Driver":
    module, name = (BY_FAMILY.get(row.family) or BY_ORACLE[row.oracle]).split(".")
    notes = regularize(config, problem, row)
    driver = getattr(importlib.import_module(f"{__name__}.{module}"), name)(config, problem, row)
    driver.notes[:0] = notes
    return driver
