"""Dual methods: the parameters are multipliers, and the oracle is the conjugate."""

from functools import partial

from torchdec.optim.row import Row

_dual = partial(Row, oracle="conjugate", convexity="strong", constraint=True)
_SCAMAN = "Scaman, Bach, Bubeck, Lee, Massoulié 2017"
_GORBUNOV = "Gorbunov, Dvinskikh, Gasnikov 2019"

ROWS: tuple[Row, ...] = (
    _dual("MSDA", "dual.ssda", _SCAMAN, "The fewest calls of an exact conjugate.", sampled=False),
    _dual(
        "SSDA",
        "dual.ssda",
        _SCAMAN,
        "Fewer rounds than MSDA. Its adaptive option uses a global scalar.",
        sampled=False,
    ),
    _dual("SSTMsc", "dual.sstm_sc", _GORBUNOV, "A sampled conjugate of a smooth loss."),
    _dual(
        "SPDSTM",
        "dual.spdstm",
        _GORBUNOV,
        "A conjugate, exact or sampled, of a non-smooth loss.",
        exact=False,
    ),
    _dual(
        "ACSA", "dual.acsa", "Ghadimi, Lan 2012", "A sampled conjugate with a constant batch.", budget=True
    ),
    _dual("ACSA2", "dual.acsa", "Foster et al. 2019", "As ACSA, and closer on a given budget.", budget=True),
    _dual(
        "RRMA",
        "dual.rrma",
        "Foster et al. 2019",
        "Small disagreement under noise, on a given budget.",
        exact=False,
        budget=True,
        default_budget=10_000,
    ),
    _dual(
        "RestartedRRMA",
        "dual.restarted_rrma",
        _GORBUNOV,
        "RRMA without a budget. Its batches follow the progress.",
        reach="global scalar",
    ),
)
