"""The driver of primal gradient methods."""

from torchdec.run.drivers.base import Driver


class GradientDriver(Driver):
    pass
