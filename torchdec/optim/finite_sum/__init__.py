"""Methods that exploit finite sums or similar data."""

from functools import partial

from torchdec.optim.row import Row

_closure = partial(Row, oracle="closure", convexity="strong")

ROWS: tuple[Row, ...] = (
    _closure(
        "AccVREXTRA",
        "finite_sum.acc_vr_extra",
        "Li, Lin, Fang 2020",
        "Exact from small batches, when a node has many rows.",
    ),
    _closure(
        "ADFS",
        "finite_sum.adfs",
        "Hendrikx, Bach, Massoulie 2020",
        "The fewest rows touched, for linear models.",
    ),
    _closure(
        "SONATA",
        "finite_sum.sonata",
        "Sun, Daneshmand, Scutari 2019",
        "Local solves in place of rounds, when the nodes' data are nearly alike.",
        graphs="changing",
    ),
    _closure(
        "AccSONATA",
        "finite_sum.sonata",
        "Tian, Scutari, Cao, Gasnikov 2021",
        "Few rounds when the nodes' data are alike.",
        graphs="changing",
    ),
    _closure(
        "SPAG",
        "finite_sum.spag",
        "Hendrikx, Xiao, Bubeck, Bach, Massoulie 2020",
        "Few rounds with a server, when the nodes' data are alike.",
        graphs="server",
        reach="server",
    ),
)
