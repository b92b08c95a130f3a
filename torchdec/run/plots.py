"""Pictures of runs and graphs."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
from scipy import sparse

if TYPE_CHECKING:
    from torchdec.run.loop import Training
    from torchdec.topology.schedule import Schedule

COSTS = {
    "rounds": "communication rounds",
    "oracle_calls": "oracle calls per node",
    "bytes_sent": "bytes sent",
}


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
    axes[0].set(ylabel=f"{problem.residual_name}, relative" if key == "residual" else "loss")
    axes[0].legend(axes[0].lines, [training.plan.row.name for training in trainings])
    pyplot.show() if pyplot else figure.savefig(path)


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
        name = node if node == "server" else "".join(filter(str.isprintable, str(schedule.ids[node])))[:16]
        axis.text(x, y, name, size=7, ha="center", va="center", parse_math=False)  # a file's ids stay text
    figure.savefig(path)


def _figure(panels: int, height: float = 3.8, new: Any = None, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure  # without pyplot, so that no display is needed

    figure = (new or Figure)(figsize=(max(4.6 * panels, 1.2 * height), height), dpi=120, layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False, **options)[0]
    for axis in axes:
        axis.grid(alpha=0.3)
    return figure, axes
