"""Dual methods: the parameters are multipliers, and the oracle is the conjugate."""

from functools import partial

from torchdec.optim.row import Row

_dual = partial(Row, oracle="conjugate", convexity="strong", constraint=True)
_exact = partial(_dual, sampled=False)
_budgeted = partial(_dual, budget=True)
_SCAMAN = "Scaman, Bach, Bubeck, Lee, Massoulié 2017"
_GORBUNOV = "Gorbunov, Dvinskikh, Gasnikov 2019"

ROWS: tuple[Row, ...] = (
    _exact("MSDA", "dual.ssda", _SCAMAN, "The fewest calls of an exact conjugate."),
    _exact("SSDA", "dual.ssda", _SCAMAN, "Fewer rounds than MSDA. Its adaptive option uses a global scalar."),
    _dual("SSTMsc", "dual.sstm_sc", _GORBUNOV, "A sampled conjugate of a smooth loss."),
    _dual(
        "SPDSTM",
        "dual.spdstm",
        _GORBUNOV,
        "A conjugate, exact or sampled, of a non-smooth loss.",
        exact=False,
    ),
    _budgeted("ACSA", "dual.acsa", "Ghadimi, Lan 2012", "A sampled conjugate with a constant batch."),
    _budgeted("ACSA2", "dual.acsa", "Foster et al. 2019", "As ACSA, and closer on a given budget."),
    _budgeted(
        "RRMA",
        "dual.rrma",
        "Foster et al. 2019",
        "Small disagreement under noise, on a given budget.",
        exact=False,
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
