"""Dual methods: the parameters are multipliers, and the oracle is the conjugate."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = ()
