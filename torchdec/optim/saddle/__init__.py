"""Saddle-point methods: a parameter group with `maximize=True` is the other player."""

from functools import partial

from torchdec.optim.row import Row

_saddle = partial(Row, oracle="saddle", prox="euclidean")

ROWS: tuple[Row, ...] = (
    _saddle(
        "MirrorProx",
        "saddle.mirror_prox",
        "Rogozin, Beznosikov, Dvinskikh, Kovalev, Dvurechensky, Gasnikov 2021",
        "The first choice: one round a call, no error floor, both geometries.",
        prox="any",
    ),
    _saddle(
        "ExtraGradient",
        "saddle.extra_gradient",
        "Beznosikov, Samokhin, Gasnikov 2020",
        "Changing graphs, or local steps. Stops at the accuracy of its gossip.",
        graphs="changing",
        exact=False,
    ),
    _saddle(
        "SaddleSubgradient",
        "saddle.subgradient",
        "Mateos-Núñez, Cortés 2015",
        "Non-smooth problems on bounded sets.",
        graphs="changing",
        exact=False,
    ),
    _saddle(
        "SaddleSimilarity",
        "saddle.similarity",
        "Beznosikov, Scutari, Rogozin, Gasnikov 2021",
        "Nodes with very similar data.",
        oracle="closure",
        convexity="strong",
    ),
    _saddle(
        "SaddleVR",
        "saddle.variance_reduced",
        "Kovalev et al. 2022",
        "Many rows a node: mini-batches without a noise floor.",
        oracle="closure",
    ),
)
