"""`torchdec barycenter`: from files to a folder of results."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from torchdec.common import limits
from torchdec.common.checks import positive
from torchdec.data.histograms import Histograms, Layout, digits, read_histograms, read_matrix
from torchdec.network.distributed import connect
from torchdec.ot.costs import Grid
from torchdec.ot.solve import barycenter
from torchdec.run import output
from torchdec.run.config import DEFAULT_NODES, Config
from torchdec.run.setting import build_network, check_device
from torchdec.topology import named

SHOWN = 12  # inputs in the picture
NETWORK_KEYS = {"graph", "nodes", "drop", "idle", "largest_component"}


class BarycenterJob:
    """The constructor checks the input, and writes nothing until it has passed.

    Every rank reads all the files. With a network, each node takes a run of consecutive histograms.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        layout: Layout,
        config: Config,
        *,
        cost_file: Path | None,
        weights: Sequence[float] | None,
        reg: float | None,
        overwrite: bool,
        **options: Any,
    ) -> None:
        self.transport, self._inverted = connect(None, timedelta(seconds=config.timeout)), layout.invert
        with self.transport.together():
            check_device(config.device)
            positive("--tol", options["tol"], zero=True)
            if not paths and layout != Layout():
                raise ValueError("the flags for reading files need files: name some, or leave the flags out")
            self.data = read_histograms(paths, layout) if paths else digits()
            count, *shape = self.data.values.shape
            limits.fits_memory(16 * self.data.values.nbytes, "this barycenter", "use fewer or smaller inputs")
            if weights is not None and len(weights) != count:
                raise ValueError(
                    f"--weights has {len(weights)} numbers for {count} histograms: give one each"
                )
            cost = Grid(shape) if cost_file is None else read_matrix(cost_file, layout.table)
            if not isinstance(cost, Grid) and cost.shape != (math.prod(shape),) * 2:
                raise ValueError(
                    f"{cost_file} has shape {cost.shape}, and the histograms have {math.prod(shape)} bins: "
                    "give a row and a column for each bin"
                )
        self.reg = default_reg(cost) if reg is None else reg
        self.transport.agree({"the histograms": (self.data.values.shape, f"{self.data.values.sum():.9g}")})

        self.net, owners, held = None, None, np.full(count, True)
        if self.transport.ranks > 1 or NETWORK_KEYS & config.model_fields_set:
            self.net = build_network(
                config, config.nodes or _default_nodes(config, count, self.transport.ranks)
            )
            if self.net.nodes > count:
                raise ValueError(
                    f"there are {count} histograms for {self.net.nodes} nodes, and each node needs one: "
                    "use fewer nodes or processes"
                )
            nodes = np.arange(count) * self.net.nodes // count
            held = np.isin(nodes, self.net.local_nodes)
            owners = nodes[held]
        self._solve = partial(
            barycenter,
            torch.as_tensor(self.data.values[held], device=config.device).flatten(1),
            cost,
            self.reg,
            weights=None if weights is None else np.array(weights)[held],
            network=self.net,
            owners=owners,
            seed=config.seed,
            **options,
        )
        counters = self.net.state_dict() if self.net else {}
        self._solve(max_rounds=1, tol=0)  # meets what the solver refuses, while earlier results still stand
        if self.net:
            self.net.load_state_dict(counters)
        self.folder = output.claim(config.out, self.transport, overwrite=overwrite, keep=True)

    def execute(self, progress: Callable[[int, float], None]) -> dict[str, Any]:
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the barycenter did not converge")  # the result says so
            found = self._solve(callback=lambda rounds, error, estimates: progress(rounds, error))
        count, *shape = self.data.values.shape
        result = {
            "version": output.RESULT_VERSION,
            "solver": self._solve.keywords["solver"],
            "histograms": count,
            "shape": shape,
            "reg": self.reg,
            "nodes": self.net.nodes if self.net else 1,
            "converged": found.converged,
            "rounds": found.rounds,
            "error": found.error,
            "bytes_sent": self.net.bytes_sent if self.net else 0,
            "seconds": time.perf_counter() - started,
            "out": str(self.folder),
        }
        if self.transport.rank == 0:
            masses = found.barycenter.cpu().numpy().reshape(shape)
            np.save(self.folder / "barycenter.npy", masses)
            if masses.ndim == 2:
                grey = (255 * masses / masses.max()).round().astype(np.uint8)
                Image.fromarray(255 - grey if self._inverted else grey).save(self.folder / "barycenter.png")
            _draw(self.folder / "overview.png", self.data, masses, found.history, self._inverted)
            output.write_result(self.folder, result, [{"rounds": r, "error": e} for r, e in found.history])
        return result


def default_reg(cost: Grid | np.ndarray) -> float:
    """On a grid, a blur of half a bin, or of 1/45 of a side if that is more; else 1% of the costs' range."""
    if isinstance(cost, Grid):
        return float(f"{max(0.5 / max(1, max(cost.shape) - 1) ** 2, 1e-3):.1g}")
    return float(np.ptp(cost)) / 100 or 1.0


def _default_nodes(config: Config, count: int, ranks: int) -> int | None:
    graphs = [config.graph] if isinstance(config.graph, str) else config.graph
    if any(named.name_of(graph) not in named.NAMES for graph in graphs):
        return None  # the file's
    return ranks if ranks > 1 else min(count, DEFAULT_NODES)


def _draw(
    path: Path, data: Histograms, masses: np.ndarray, history: list[tuple[int, float]], inverted: bool
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), dpi=110, layout="constrained")
    left, middle, right = figure.subfigures(1, 3, squeeze=False)[0]
    picks = np.unique(np.linspace(0, len(data.values) - 1, SHOWN).round().astype(int))
    inputs = [data.values[pick] / data.values[pick].sum() for pick in picks]
    left.suptitle(f"{len(picks)} of {len(data.values):,} inputs")
    middle.suptitle("barycenter" + (", summed over the last axis" if masses.ndim == 3 else ""))
    if masses.ndim == 1:
        for part, curves in ((left, inputs), (middle, [masses])):
            part.add_subplot(xlabel="bin", ylabel="mass").plot(np.transpose(curves), drawstyle="steps-mid")
    else:
        columns = math.ceil(math.sqrt(len(picks)))
        axes = [left.add_subplot(math.ceil(len(picks) / columns), columns, i + 1) for i in range(len(picks))]
        for axis, values in zip([*axes, middle.add_subplot()], [*inputs, masses], strict=True):
            flat = values.reshape(*values.shape[:2], -1).sum(2)
            axis.imshow(flat, cmap="gray_r" if inverted else "gray", vmin=0)
            axis.set(xticks=[], yticks=[])
        for axis, pick in zip(axes, picks, strict=True):
            axis.set_title(Path(data.names[pick]).name[-20:], size=7, parse_math=False)
    right.suptitle("disagreement in L1")
    axis = right.add_subplot(xlabel="rounds", yscale="log")
    axis.plot([rounds for rounds, _ in history], [max(error, 1e-17) for _, error in history], ".-", ms=3)
    axis.grid(alpha=0.3)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a name's letters may have no glyph
        figure.savefig(path)
