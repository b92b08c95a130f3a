"""Methods for saddle points."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = ()
