"""Methods that exploit finite sums or similar data."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = ()
