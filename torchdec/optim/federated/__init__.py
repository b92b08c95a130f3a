"""Federated and compressed methods."""

from torchdec.optim.row import NEURAL_SGD_LR, Row

ROWS: tuple[Row, ...] = (
    Row(
        "FedAvg",
        "federated.fedavg",
        source="McMahan, Moore, Ramage, Hampson, Agüera y Arcas 2017",
        use="Any torch optimizer with a server: local steps, sampled clients, FedProx, FedAdam, DiLoCo.",
        oracle="optimizer",
        graphs="server",
        convexity="none",
        reach="server",
        exact=False,
        decay="batches",
        clients=True,
    ),
    Row(
        "Scaffold",
        "federated.scaffold",
        source="Karimireddy, Kale, Mohri, Reddi, Stich, Suresh 2019",
        use="Local steps with a server that stay exact on skewed data.",
        graphs="server",
        convexity="none",
        reach="server",
        decay="batches",
        clients=True,
        nonconvex_lr=NEURAL_SGD_LR,
    ),
    Row(
        "Choco",
        "federated.choco",
        source="Koloskova, Stich, Jaggi 2019",
        use="Gossip with compressed messages, when bytes are dear.",
        convexity="none",
        exact=False,
        decay="batches",
        nonconvex_lr=NEURAL_SGD_LR,
    ),
)
