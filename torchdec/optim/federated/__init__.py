"""Federated and compressed methods."""

from functools import partial

from torchdec.optim.row import NEURAL_SGD_LR, Row

_local = partial(Row, convexity="none", decay="batches", nonconvex_lr=NEURAL_SGD_LR)
_server = partial(_local, graphs="server", reach="server", clients=True)

ROWS: tuple[Row, ...] = (
    _server(
        "FedAvg",
        "federated.fedavg",
        "McMahan, Moore, Ramage, Hampson, Agüera y Arcas 2017",
        "Any torch optimizer with a server: local steps, sampled clients, FedProx, FedAdam, DiLoCo.",
        oracle="optimizer",
        exact=False,
    ),
    _server(
        "Scaffold",
        "federated.scaffold",
        "Karimireddy, Kale, Mohri, Reddi, Stich, Suresh 2019",
        "Local steps with a server that stay exact on skewed data.",
        since_rules_2=("strong_convexity",),
    ),
    Row(
        "ProxSkip",
        "federated.proxskip",
        "Mishchenko, Malinovsky, Stich, Richtárik 2022",
        "Exact local steps at one vector a round, with a server or on a graph.",
        convexity="strong",
    ),
    _local(
        "Choco",
        "federated.choco",
        "Koloskova, Stich, Jaggi 2019",
        "Gossip with compressed messages, when bytes are dear.",
        exact=False,
    ),
)
