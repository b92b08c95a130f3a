"""Pictures of runs and graphs."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from torchdec.run.loop import Training
    from torchdec.topology.schedule import Schedule

COSTS = {
    "rounds": "communication rounds",
    "oracle_calls": "oracle calls per node",
    "bytes_sent": "bytes sent",
}
_SITES = 30  # that fit a picture


def convergence(path: Path, training: "Training") -> None:
    plan, history = training.plan, training.history
    figure, (left, right) = _figure(2)
    rounds = [record["rounds"] for record in history]
    left.plot(rounds, [record["loss"] for record in history])
    left.set(xlabel=COSTS["rounds"], ylabel="loss at the nodes' average")
    curves = {"residual": f"{plan.problem.residual_name}, relative", "consensus_error": "consensus error"}
    for key, label in curves.items():
        points = [(record["rounds"], record[key]) for record in history if record.get(key, 0) > 0]
        if points:
            right.semilogy(*zip(*points, strict=True), label=label)
            right.legend()
    right.set(xlabel=COSTS["rounds"])
    figure.suptitle(f"{plan.row.name}: {plan.config.model} on {training.net.nodes} nodes")
    figure.savefig(path)


def comparison(path: Path | None, trainings: "list[Training]") -> None:
    """Without a path, pyplot shows it."""
    pyplot = None if path else importlib.import_module("matplotlib.pyplot")
    figure, axes = _figure(len(COSTS), new=pyplot and pyplot.figure, sharey=True)
    problem = trainings[0].plan.problem
    key = "residual" if problem.convex and "residual" in trainings[0].history[0] else "loss"
    for axis, (cost, label) in zip(axes, COSTS.items(), strict=True):
        for number, training in enumerate(trainings):
            records = [record for record in training.history if record[cost] > 0]
            style = ("-", "--", ":")[number // 10 % 3]  # the colours repeat after ten
            axis.plot([record[cost] for record in records], [record[key] for record in records], style)
        axis.set(xlabel=label, xscale="log", yscale="log" if key == "residual" else "linear")
        _thin_ticks(axis)
    axes[0].set(ylabel=f"{problem.residual_name}, relative" if key == "residual" else "loss")
    axes[0].legend(axes[0].lines, [training.plan.row.name for training in trainings])
    pyplot.show() if pyplot else figure.savefig(path)


def sites(path: Path, scores: list[dict[str, Any]]) -> None:
    """Each site's rows and score; of many, the largest."""
    shown = sorted(scores, key=lambda site: -site["rows"])[:_SITES] if len(scores) > _SITES else scores
    key = "accuracy" if "accuracy" in scores[0] else "rmse"
    figure, axes = _figure(2, height=1.6 + 0.28 * max(len(shown), 5), sharey=True)
    sides = {"training": "", **({"held out": "test_"} if "test_rows" in scores[0] else {})}
    for axis, field in zip(axes, ("rows", key), strict=True):
        for side, (label, prefix) in enumerate(sides.items()):
            places = np.arange(len(shown)) + 0.4 * (side - (len(sides) - 1) / 2)
            axis.barh(places, [site.get(prefix + field, 0) for site in shown], 0.8 / len(sides), label=label)
        axis.set(xlabel="RMSE" if field == "rmse" else field, axisbelow=True)
    axes[0].set_yticks(range(len(shown)), [_printable(site["name"]) for site in shown], parse_math=False)
    axes[0].invert_yaxis()
    axes[1].set_xlim(0, 1 if key == "accuracy" else None)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle("The shared model at each site" + f" (the {_SITES} largest)" * (len(scores) > _SITES))
    figure.savefig(path)


def graph(path: Path, schedule: "Schedule") -> None:
    """Draw every link that some round uses."""
    if schedule.nodes > 2000:
        raise ValueError(f"{schedule.nodes} nodes are too many to draw: leave out --picture")
    figure, (axis,) = _figure(1, height=5.5)
    kind = nx.Graph if schedule.symmetric else nx.DiGraph
    links = nx.from_scipy_sparse_array(sparse.csr_array(schedule.union.T), create_using=kind)
    if schedule.server:
        links.add_edges_from((node, "server") for node in range(schedule.nodes))
    small = schedule.nodes <= 200
    places = nx.kamada_kawai_layout(links.to_undirected()) if small else nx.spring_layout(links, seed=0)
    nx.draw(links, places, axis, node_size=220 if small else 8, node_color="#a6cee3", edge_color="#888888")
    for node, (x, y) in places.items() if small else ():
        name = node if node == "server" else _printable(schedule.ids[node])[:16]
        axis.text(x, y, name, size=7, ha="center", va="center", parse_math=False)  # a file's ids stay text
    figure.savefig(path)


def _printable(name: object) -> str:
    return "".join(filter(str.isprintable, str(name)))[:24]


def _thin_ticks(axis: Any) -> None:
    """A short logarithmic axis labels every multiple of a power of ten, and those labels overlap."""
    from matplotlib import ticker

    low, high = axis.get_xlim()
    steps = (1,) if high > 100 * low else (1, 2, 5)
    axis.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if high > 5 * low else ticker.MaxNLocator(4))
    axis.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axis.xaxis.set_minor_formatter(ticker.NullFormatter())


def _figure(panels: int, height: float = 3.8, new: Any = None, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure  # without pyplot, so that no display is needed

    figure = (new or Figure)(figsize=(max(4.6 * panels, 1.2 * height), height), dpi=120, layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False, **options)[0]
    for axis in axes:
        axis.grid(alpha=0.3)
    return figure, axes
