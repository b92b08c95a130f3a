"""Primal methods for smooth losses."""

from functools import partial

from torchdec.optim.row import Row

_strong = partial(Row, convexity="strong")

ROWS: tuple[Row, ...] = (
    _strong(
        "APAPC", "smooth.apapc", "Kovalev, Salim, Richtárik 2020", "The fewest rounds of gossip, as a rule."
    ),
    _strong(
        "OPAPC",
        "smooth.apapc",
        "Kovalev, Salim, Richtárik 2020",
        "Optimal in rounds and in gradients at once.",
    ),
    _strong(
        "Mudag",
        "smooth.mudag",
        "Ye, Luo, Zhou, Zhang 2020",
        "As few gradients as one machine needs.",
        since_rules_2=("mean_smoothness",),
    ),
    _strong(
        "DAPG",
        "smooth.dapg",
        "Ye, Zhou, Luo, Zhang 2020",
        "Accelerated, with an l1 term or a feasible set.",
        prox="euclidean",
        since_rules_2=("mean_smoothness",),
    ),
    Row(
        "PenaltySTM",
        "smooth.penalty_stm",
        "Gorbunov, Dvinskikh, Gasnikov 2019",
        "Accelerated without strong convexity; growing batches; Ax = 0.",
        constraint=True,
        batch_rule="linear",
    ),
    _strong(
        "OGT",
        "smooth.ogt",
        "Song, Shi, Pu, Yan 2021",
        "Optimal in rounds and in gradients, with no inner loop.",
    ),
    _strong(
        "CatalystEXTRA",
        "smooth.catalyst_extra",
        "Li, Lin 2020",
        "EXTRA accelerated, where the problem is worse conditioned than the graph.",
    ),
    _strong(
        "AccDNGD",
        "smooth.acc_dngd",
        "Qu, Li 2019",
        "Nesterov's method on a tracked gradient, for well connected graphs.",
    ),
    _strong(
        "DMASG",
        "smooth.dmasg",
        "Fallah, Gürbüzbalaban, Ozdaglar, Şimşekli, Zhu 2019",
        "Noisy gradients, when the noise level is unknown.",
        exact=False,
    ),
    Row(
        "NIDS",
        "smooth.nids",
        "Li, Shi, Yan 2019",
        "Simple, with one step size for every graph.",
        prox="euclidean",
        decay="noise",
    ),
    Row("EXTRA", "smooth.extra", "Shi, Ling, Wu, Yin 2015", "The classic exact baseline.", decay="noise"),
    Row(
        "GradientTracking",
        "smooth.gradient_tracking",
        "Nedić, Olshevsky, Shi 2017",
        "Robust: changing graphs, lost links, non-convex losses.",
        graphs="changing",
        convexity="none",
        aliases=("DIGing",),
        decay="noise",
    ),
    Row(
        "ConsensusAGD",
        "smooth.consensus_agd",
        "Rogozin, Lukoshkin, Gasnikov, Kovalev, Shulgin 2021",
        "Few gradients and many rounds, with the nodes' mean constants.",
        graphs="balanced",
        prox="euclidean",
        batch_rule="constant",
    ),
    Row(
        "DGD",
        "smooth.dgd",
        "Nedić, Ozdaglar 2009",
        "The simplest baseline. Stops short of the solution.",
        graphs="changing",
        convexity="none",
        exact=False,
        decay="noise",
    ),
    Row("ADMM", "smooth.admm", "Ling, Shi, Wu, Ribeiro 2015", "The linearized ADMM baseline."),
    Row(
        "CentralizedSTM",
        "smooth.centralized_stm",
        "Gasnikov, Nesterov 2018",
        "The yardstick: exact averages, by a server or along a spanning tree.",
        reach="server",
        prox="euclidean",
        batch_rule="constant",
    ),
    Row(
        "LBFGS",
        "smooth.lbfgs",
        "Liu, Nocedal 1989; Lee, Sun, Saunders 2014",
        "By far the fewest rounds where links are reliable: it learns the curvature from exact sums.",
        oracle="closure",
        graphs="directed",
        convexity="none",
        reach="server",
        prox="euclidean",
        line_search=True,
    ),
)
