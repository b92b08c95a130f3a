"""Methods for deep learning."""

from functools import partial

from torchdec.optim.row import Row

_deep = partial(Row, graphs="balanced", convexity="none", exact=False)

ROWS: tuple[Row, ...] = (
    _deep(
        "Gossip",
        "deep.gossip",
        "Lian et al. 2017",
        "Any torch optimizer, in place of DistributedDataParallel.",
        oracle="optimizer",
    ),
    _deep(
        "QuasiGlobalMomentum",
        "deep.quasi_global",
        "Lin, Karimireddy, Stich, Jaggi 2021",
        "SGD with momentum on skewed data, at no extra bytes.",
    ),
)
