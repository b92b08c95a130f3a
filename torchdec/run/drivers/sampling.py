"""The batch sizes that a config asks for."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchdec.run.drivers.base import Driver


def batch_policy(driver: "Driver") -> Callable[[int], int] | None:
    size = driver.config.batch_size or getattr(driver.problem, "batch_size", None)
    return None if size is None else lambda step: size
