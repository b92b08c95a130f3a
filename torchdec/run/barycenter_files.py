"""The files that show a barycenter: its masses, as an array and as an image or a table, and an overview."""

import csv
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchdec.common.delimited import inert
from torchdec.data.histograms import Histograms

SHOWN = 12  # inputs in the picture


def write(
    folder: Path, data: Histograms, masses: np.ndarray, history: list[tuple[int, float]], inverted: bool
) -> None:
    np.save(folder / "barycenter.npy", masses)
    if masses.ndim == 1:
        with (folder / "barycenter.csv").open("w", newline="", encoding="utf-8") as file:
            rows = zip(map(inert, _bins(data)), masses.tolist(), strict=True)
            csv.writer(file).writerows([("bin", "mass"), *rows])
    if masses.ndim == 2:
        grey = (255 * masses / masses.max()).round().astype(np.uint8)
        Image.fromarray(255 - grey if inverted else grey).save(folder / "barycenter.png")
    _draw(folder / "overview.png", data, masses, history, inverted)


def _bins(data: Histograms) -> list[str]:
    return data.bins or [str(number + 1) for number in range(data.values.shape[1])]


def _short(name: str) -> str:
    return name if len(name) <= 20 else name[:9] + "…" + name[-10:]


def _draw_curves(part: Any, curves: list[np.ndarray], bins: list[str], labels: list[str]) -> None:
    from matplotlib import colormaps

    axis = part.add_subplot(xlabel="bin", ylabel="mass")
    axis.set_prop_cycle(color=[*colormaps["tab10"].colors, "black", "navy"])  # type: ignore[attr-defined]
    edges = np.arange(len(bins) + 1) - 0.5
    lines = [axis.plot(edges, np.r_[curve, curve[-1]], drawstyle="steps-post")[0] for curve in curves]
    ticks = range(0, len(bins), math.ceil(len(bins) / 10))
    names = [_short(bins[tick]) for tick in ticks]
    slant = {"rotation": 45, "ha": "right"} if len(names) * max(map(len, names)) > 32 else {}
    axis.set_xticks(ticks, names, parse_math=False, **slant)
    axis.set_ylim(bottom=0)
    if labels:
        legend = part.figure.legend(lines, labels, fontsize=8, loc="outside lower left", ncols=6)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _draw(
    path: Path, data: Histograms, masses: np.ndarray, history: list[tuple[int, float]], inverted: bool
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), dpi=110, layout="constrained")
    left, middle, right = figure.subfigures(1, 3, squeeze=False)[0]
    picks = np.unique(np.linspace(0, len(data.values) - 1, SHOWN).round().astype(int))
    inputs = [data.values[pick] / data.values[pick].sum() for pick in picks]
    labels = [_short(data.labels[pick] if data.labels else Path(data.names[pick]).name) for pick in picks]
    left.suptitle(f"{len(picks)} of {len(data.values):,} inputs")
    middle.suptitle("barycenter" + (", summed over the last axis" if masses.ndim == 3 else ""))
    if masses.ndim == 1:
        _draw_curves(left, inputs, _bins(data), labels)
        _draw_curves(middle, [masses], _bins(data), [])
    else:
        columns = math.ceil(math.sqrt(len(picks)))
        axes = [left.add_subplot(math.ceil(len(picks) / columns), columns, i + 1) for i in range(len(picks))]
        for axis, values in zip([*axes, middle.add_subplot()], [*inputs, masses], strict=True):
            flat = values.reshape(*values.shape[:2], -1).sum(2)
            axis.imshow(flat, cmap="gray_r" if inverted else "gray", vmin=0)
            axis.set(xticks=[], yticks=[])
        for axis, label in zip(axes, labels, strict=True):
            axis.set_title(label, size=7, parse_math=False)
    right.suptitle("disagreement in L1")
    axis = right.add_subplot(xlabel="rounds", yscale="log")
    axis.plot([rounds for rounds, _ in history], [max(error, 1e-17) for _, error in history], ".-", ms=3)
    axis.grid(alpha=0.3)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a name's letters may have no glyph
        figure.savefig(path)
