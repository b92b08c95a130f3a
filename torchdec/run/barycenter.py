"""`torchdec barycenter`: from files to a folder of results."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchdec.common import limits
from torchdec.common.checks import positive
from torchdec.data.histograms import BYTES_PER_BIN, Layout, digits, read_histograms, read_matrix
from torchdec.network.distributed import connect
from torchdec.ot.costs import Grid
from torchdec.ot.solve import barycenter
from torchdec.run import barycenter_files, output
from torchdec.run.config import DEFAULT_NODES, Config
from torchdec.run.setting import build_network, check_device
from torchdec.run.threads import Threads
from torchdec.topology import named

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
        self._threads = Threads()
        self.transport, self._inverted = connect(None, timedelta(seconds=config.timeout)), layout.invert
        with self.transport.together():
            check_device(config.device)
            positive("--tol", options["tol"], zero=True)
            if not paths and layout != Layout():
                raise ValueError("the flags for reading files need files: name some, or leave the flags out")
            self.data = read_histograms(paths, layout) if paths else digits()
            count, *shape = self.data.values.shape
            limits.fits_memory(
                BYTES_PER_BIN * math.prod(shape) * (count + 1),
                "this barycenter",
                "use fewer inputs, or shrink images with --shape",
            )
            if weights is not None and len(weights) != count:
                raise ValueError(
                    f"--weights has {len(weights)} numbers for {count} histograms: give one each"
                )
            cost = (
                Grid(shape)
                if cost_file is None
                else read_matrix(cost_file, replace(layout.table, sheet=None))
            )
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
        with self._threads:
            bins = math.prod(shape)
            self._threads.expect(int(held.sum()) * bins * (sum(shape) if isinstance(cost, Grid) else bins))
            self._solve(max_rounds=1, tol=0)  # meets what the solver refuses, while earlier results stand
        if self.net:
            self.net.load_state_dict(counters)
        self.folder = output.claim(config.out, self.transport, overwrite=overwrite, keep=True)

    def execute(self, progress: Callable[[int, float], None]) -> dict[str, Any]:
        def report(rounds: int, error: float, estimates: object) -> None:
            self._threads.adjust()
            progress(rounds, error)

        started = time.perf_counter()
        with self._threads, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the barycenter did not converge")  # the result says so
            found = self._solve(callback=report)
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
            barycenter_files.write(self.folder, self.data, masses, found.history, self._inverted)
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
