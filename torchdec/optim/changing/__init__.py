"""Methods for changing and directed graphs."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = ()
