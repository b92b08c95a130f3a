"""The automatic choice against every sound method

A case is a real table in a setting. The tables are heart_scale and the Wisconsin breast cancer data (logistic
regression), and red wine and housing_scale (ridge), split by label over 8 nodes. The settings are a ring (as
it is, without l2, with l1, and with batches of 4), a star with l2 = 1, a server, a directed ring without l2,
a one-peer ring with and without l2, a grid that loses a fifth of its links, and one-peer exponential graphs
of 8 and 6 nodes. `auto` runs to the default tolerance, or for 3,000 rounds if that is sooner. Then every
other method that converges exactly, and takes the case as it is, gets half of those rounds, and ten steps for
each, to do as well. If one succeeds, the case has a row with `auto`'s rounds over the best method's.
"""

import torch

from benchmarks.common import DATA, Figure, report
from torchdec.optim.table import METHODS
from torchdec.run.config import Config
from torchdec.run.job import Trial
from torchdec.run.setting import Setting, build_network, prepare

ROUNDS, STEPS_PER_ROUND = 3000, 10
TABLES = {
    "heart_scale": "logistic",
    "breast-cancer-wisconsin.data": "logistic",
    "winequality-red.csv": "ridge",
    "housing_scale": "ridge",
}
SETTINGS = [
    {"graph": "ring"},
    {"graph": "ring", "l2": 0.0},
    {"graph": "ring", "l1": 0.01},
    {"graph": "ring", "batch_size": 4, "l2": 0.01},
    {"graph": "star", "l2": 1.0},
    {"graph": "server"},
    {"graph": "directed-ring", "l2": 0.0},
    {"graph": "one-peer-ring"},
    {"graph": "one-peer-ring", "l2": 0.0},
    {"graph": "grid", "drop": 0.2},
    {"graph": "one-peer-exponential"},
    {"graph": "one-peer-exponential", "nodes": 6, "l2": 0.1},
]


def trained(config, data, row=None):
    """None if the method refuses the case, or diverges."""
    net = build_network(config, config.nodes)
    try:
        trial = Trial(config, Setting(net, data.on(net)), row)
        trial.training.run(lambda record: None)
    except (ValueError, FloatingPointError):
        return None
    return trial


def contest(table, setting):
    """`auto`'s trial, and that of the best method which needs under half its rounds, if any does."""
    keys = {"model": TABLES[table], "nodes": 8, "rounds": ROUNDS} | setting
    config = Config(data=str(DATA / "tables" / table), **keys)
    data, best = prepare(config).data, None
    auto = trained(config, data)
    goal, rounds = max(config.tol, auto.training.error), (auto.net.rounds - 1) // 2
    for row in METHODS:
        alters = row.convexity == "strong" and not config.l2
        if not rounds or row is auto.row or not row.exact or alters or row.objection(auto.problem, ""):
            continue
        limits = {"rounds": rounds, "steps": STEPS_PER_ROUND * rounds, "eval_every": 1 + rounds // 30}
        rival = trained(config.model_copy(update={**limits, "tol": goal}), data, row)
        if rival and rival.training.converged and rival.net.rounds <= rounds:
            best, rounds = rival, rival.net.rounds
    return auto, best


def main():
    torch.set_num_threads(1)
    lost, cases = [], [(table, setting) for table in TABLES for setting in SETTINGS]
    for table, setting in cases:
        auto, best = contest(table, setting)
        name = ", ".join([table, *(f"{key} {value}" for key, value in setting.items())])
        detail = f"{auto.row.name} {auto.net.rounds:,} rounds, to {auto.training.error:.0e}"
        print(name, detail, best and (best.row.name, best.net.rounds), flush=True)
        if best:
            detail += f"; {best.row.name} {best.net.rounds:,}"
            lost.append(Figure(name, auto.net.rounds / best.net.rounds, detail=detail))
    share, detail = 100 * (1 - len(lost) / len(cases)), f"{len(cases) - len(lost)} of {len(cases)}"
    what = "Cases in which `auto` takes at most twice the best method's rounds"
    report(__file__, [Figure(what, share, "%", at_least=90, detail=detail), *lost])


if __name__ == "__main__":
    main()
