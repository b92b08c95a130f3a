"""Methods that exploit finite sums or similar data."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = (
    Row(
        "AccVREXTRA",
        "finite_sum.acc_vr_extra",
        source="Li, Lin, Fang 2020",
        use="Exact from small batches, when a node has many rows.",
        oracle="closure",
        convexity="strong",
    ),
    Row(
        "ADFS",
        "finite_sum.adfs",
        source="Hendrikx, Bach, Massoulie 2020",
        use="The fewest rows touched, for linear models.",
        oracle="closure",
        convexity="strong",
    ),
    Row(
        "SONATA",
        "finite_sum.sonata",
        source="Sun, Daneshmand, Scutari 2019",
        use="Local solves in place of rounds, when the nodes' data are nearly alike.",
        oracle="closure",
        graphs="changing",
        convexity="strong",
    ),
    Row(
        "AccSONATA",
        "finite_sum.sonata",
        source="Tian, Scutari, Cao, Gasnikov 2021",
        use="Few rounds when the nodes' data are alike.",
        oracle="closure",
        graphs="changing",
        convexity="strong",
    ),
    Row(
        "SPAG",
        "finite_sum.spag",
        source="Hendrikx, Xiao, Bubeck, Bach, Massoulie 2020",
        use="Few rounds with a server, when the nodes' data are alike.",
        oracle="closure",
        graphs="server",
        convexity="strong",
        reach="server",
    ),
)
