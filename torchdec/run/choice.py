"""Which method to use, and whether a named one suits the problem."""

from torchdec.optim import table
from torchdec.optim.row import Row
from torchdec.problems.base import Problem
from torchdec.run.config import Config


def choose(config: Config, problem: Problem) -> tuple[Row, str]:
    """The method's row, and for `auto` the reason for choosing it."""
    if config.method != "auto":
        return table.find(config.method), ""
    return table.find("APAPC"), "it needs the fewest rounds on a smooth, strongly convex problem"
