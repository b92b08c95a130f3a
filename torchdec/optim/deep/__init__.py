"""Methods for deep learning."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = ()
