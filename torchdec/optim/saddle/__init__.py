"""Saddle-point methods: a parameter group with `maximize=True` is the other player."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = (
    Row(
        "MirrorProx",
        "saddle.mirror_prox",
        source="Rogozin, Beznosikov, Dvinskikh, Kovalev, Dvurechensky, Gasnikov 2021",
        use="The first choice: one round a call, no error floor, both geometries.",
        oracle="saddle",
        prox="any",
    ),
    Row(
        "ExtraGradient",
        "saddle.extra_gradient",
        source="Beznosikov, Samokhin, Gasnikov 2020",
        use="Changing graphs, or local steps. Stops at the accuracy of its gossip.",
        oracle="saddle",
        graphs="changing",
        exact=False,
        prox="euclidean",
    ),
    Row(
        "SaddleSubgradient",
        "saddle.subgradient",
        source="Mateos-Núñez, Cortés 2015",
        use="Non-smooth problems on bounded sets.",
        oracle="saddle",
        graphs="changing",
        exact=False,
        prox="euclidean",
    ),
    Row(
        "SaddleSimilarity",
        "saddle.similarity",
        source="Beznosikov, Scutari, Rogozin, Gasnikov 2021",
        use="Nodes with very similar data.",
        oracle="closure",
        convexity="strong",
        prox="euclidean",
    ),
    Row(
        "SaddleVR",
        "saddle.variance_reduced",
        source="Kovalev et al. 2022",
        use="Many rows a node: mini-batches without a noise floor.",
        oracle="closure",
        prox="euclidean",
    ),
)
