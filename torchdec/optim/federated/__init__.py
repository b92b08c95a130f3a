"""Federated and compressed methods."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = ()
