"""Methods for non-smooth losses, from subgradients or from loss values alone."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = ()
