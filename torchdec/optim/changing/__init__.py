"""Methods for changing and directed graphs."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = (
    Row(
        "AccGT",
        "changing.acc_gt",
        source="Li, Lin 2021",
        use="Accelerated on changing graphs, with or without strong convexity.",
        graphs="changing",
    ),
    Row(
        "ADOMPlus",
        "changing.adom_plus",
        source="Kovalev, Gasanov, Gasnikov, Richtárik 2021",
        use="Optimal in rounds on changing graphs.",
        graphs="changing",
        convexity="strong",
    ),
    Row(
        "ADOM",
        "changing.adom",
        source="Kovalev, Shulgin, Richtárik, Rogozin, Gasnikov 2021",
        use="The dual method for changing graphs.",
        oracle="conjugate",
        graphs="changing",
        convexity="strong",
        sampled=False,
    ),
    Row(
        "PushDIGing",
        "changing.push_diging",
        source="Nedić, Olshevsky, Shi 2017",
        use="Exact on any graph, directed and changing too.",
        graphs="any",
        convexity="none",
        decay="noise",
    ),
    Row(
        "APD",
        "changing.apd",
        source="Song, Shi, Pu, Yan 2021",
        use="Accelerated on a fixed directed graph, with or without strong convexity.",
        graphs="directed",
    ),
    Row(
        "GradientPush",
        "changing.gradient_push",
        source="Nedić, Olshevsky 2016; Assran, Loizou, Ballas, Rabbat 2019",
        use="Stochastic gradient descent on directed graphs.",
        graphs="any",
        convexity="none",
        exact=False,
        decay="noise",
    ),
)
