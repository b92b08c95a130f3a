"""Methods for non-smooth losses, from subgradients or from loss values alone."""

from functools import partial

from torchdec.optim.row import Row

_sliding = partial(Row, oracle="subgradient", exact=False, prox="any", constraint=True, budget=True)

ROWS: tuple[Row, ...] = (
    _sliding(
        "CommunicationSliding",
        "nonsmooth.communication_sliding",
        "Lan, Lee, Zhou 2017",
        "The fewest rounds on non-smooth losses.",
    ),
    Row(
        "Subgradient",
        "nonsmooth.subgradient",
        "Nedić, Ozdaglar 2009",
        "Non-smooth losses on changing graphs. Needs no budget.",
        oracle="subgradient",
        graphs="balanced",
        exact=False,
        prox="any",
    ),
    _sliding(
        "Sliding",
        "nonsmooth.sliding",
        "Lan 2016; Gorbunov, Dvinskikh, Gasnikov 2019",
        "A non-smooth loss plus a smooth term that is dear: the consensus penalty, or your own.",
    ),
    _sliding(
        "RestartedSliding",
        "nonsmooth.restarted_sliding",
        "Dvinskikh, Gasnikov 2019",
        "Sliding for strongly convex losses. Needs no budget.",
        prox="euclidean",
        convexity="strong",
    ),
    _sliding(
        "ZOSA",
        "nonsmooth.zosa",
        "Beznosikov, Gorbunov, Gasnikov 2020",
        "Sliding from loss values alone, in as few rounds.",
        oracle="values",
    ),
    _sliding(
        "RestartedZOSA",
        "nonsmooth.zosa",
        "Beznosikov, Gorbunov, Gasnikov 2020",
        "ZOSA for strongly convex losses.",
        oracle="values",
        prox="euclidean",
        convexity="strong",
    ),
)
