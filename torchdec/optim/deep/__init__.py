"""Methods for deep learning."""

from torchdec.optim.row import Row

ROWS: tuple[Row, ...] = (
    Row(
        "Gossip",
        "deep.gossip",
        source="Lian et al. 2017",
        use="Any torch optimizer, in place of DistributedDataParallel.",
        oracle="optimizer",
        graphs="balanced",
        convexity="none",
        exact=False,
    ),
    Row(
        "QuasiGlobalMomentum",
        "deep.quasi_global",
        source="Lin, Karimireddy, Stich, Jaggi 2021",
        use="SGD with momentum on skewed data, at no extra bytes.",
        graphs="balanced",
        convexity="none",
        exact=False,
    ),
)
