"""Methods for changing and directed graphs."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = (
    Row(
        "AccGT",
        "changing.acc_gt",
        "Li, Lin 2021",
        "Accelerated on changing graphs, with or without strong convexity.",
        graphs="changing",
    ),
    Row(
        "ADOMPlus",
        "changing.adom_plus",
        "Kovalev, Gasanov, Gasnikov, Richtárik 2021",
        "Optimal in rounds on changing graphs.",
        graphs="changing",
        convexity="strong",
    ),
    Row(
        "ADOM",
        "changing.adom",
        "Kovalev, Shulgin, Richtárik, Rogozin, Gasnikov 2021",
        "The dual method for changing graphs.",
        oracle="conjugate",
        graphs="changing",
        convexity="strong",
        sampled=False,
    ),
    Row(
        "PushDIGing",
        "changing.push_diging",
        "Nedić, Olshevsky, Shi 2017",
        "Exact on any graph, directed and changing too.",
        graphs="any",
        convexity="none",
        decay="noise",
    ),
    Row(
        "APD",
        "changing.apd",
        "Song, Shi, Pu, Yan 2021",
        "Accelerated on a fixed directed graph, with or without strong convexity.",
        graphs="directed",
    ),
    Row(
        "GradientPush",
        "changing.gradient_push",
        "Nedić, Olshevsky 2016; Assran, Loizou, Ballas, Rabbat 2019",
        "Stochastic gradient descent on directed graphs.",
        graphs="any",
        convexity="none",
        exact=False,
        decay="noise",
    ),
)
