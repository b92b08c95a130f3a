"""python recipes/reproduce_rates.py --out runs/rates

Measure the exponents in the survey's tables. For each cell one method runs until it reaches an accuracy,
while κ, χ, ε, the noise σ², the number of nodes m or the dimension n varies. The slopes of its rounds and
oracle calls, on log-log axes, are set beside the survey's. Writes rates.md, rates.json and a plot for each
variable. One process is enough. `--quick` keeps to the first cell, in which `--method` puts another method.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from rates.cells import CELLS, SETTINGS, fastest, over_the_bound

TOLERANCE = 0.15  # a slope further than this from the survey's is said to differ
COSTS = ("rounds", "calls")
BOUND_SIZES = [(6, 250), (6, 1000), (6, 4000), (6, 400), (12, 400), (24, 400)]  # nodes and κ
FILE_NAMES = {**SETTINGS, "χ": "chi", "n": "dimension"}


def fit(cell, sweep):
    values, *counts = zip(*cell.measure(sweep), strict=True)
    row = {"cell": cell.title, "method": cell.method, "variable": sweep.variable, "values": values}
    row["range"] = sweep.span
    for cost, measured in zip(COSTS, counts, strict=True):
        slope, claimed = np.polyfit(np.log(values), np.log(measured), 1)[0], getattr(sweep, cost)
        differs = claimed is not None and bool(abs(slope - claimed) > TOLERANCE)
        row[cost] = {"counts": measured, "slope": float(slope), "survey": claimed, "differs": differs}
    differs = any(row[cost]["differs"] for cost in COSTS)
    return {**row, "remark": f"Differs: {sweep.remark or 'the cause is not known'}." if differs else ""}


def table(rows, bounds):
    lines = [
        "| cell | method | against | range | rounds | survey | calls | survey | remark |",
        "|---" * 9 + "|",
    ]
    for before, row in zip([None, *rows], rows, strict=False):
        cells = ["", ""] if before and before["cell"] == row["cell"] else [row["cell"], row["method"]]
        cells += [row["variable"], row["range"]]
        for fitted in map(row.get, COSTS):
            slope = f"{round(fitted['slope'], 2) + 0:.2f}"  # adding 0 drops the sign of -0.0
            cells.append(f"**{slope}**" if fitted["differs"] else slope)
            cells.append("–" if fitted["survey"] is None else f"{fitted['survey']:g}")
        lines.append(f"| {' | '.join(cells)} | {row['remark']} |")
    lines += ["", "| nodes | κ | APAPC's rounds | lower bound | ratio |", "|---" * 5 + "|"]
    for row in bounds:
        lines.append(f"| {' | '.join(map(str, row.values()))} | {row['rounds'] / row['bound']:.2f} |")
    return "\n".join(lines) + "\n"


def plot(path, rows):
    """A panel for each sweep, with the survey's slopes as dashed lines through the middle of the points."""
    columns = min(4, len(rows))
    lines = -(-len(rows) // columns)
    figure = Figure(figsize=(3.8 * columns, 3.1 * lines), dpi=110, layout="constrained")
    for number, row in enumerate(rows, 1):
        axis, values = figure.add_subplot(lines, columns, number), np.array(row["values"])
        for cost, colour, marker in zip(COSTS, ("C0", "C1"), "ox", strict=True):
            fitted = row[cost]
            label = f"{cost}: {round(fitted['slope'], 2) + 0:.2f}"
            if fitted["survey"] is not None:
                claim = values ** float(fitted["survey"])
                axis.plot(values, claim * np.exp(np.log(fitted["counts"] / claim).mean()), "--", color=colour)
                label += f" (survey {fitted['survey']:g})"
            axis.loglog(values, fitted["counts"], marker, color=colour, label=label)
        axis.set_xticks(values, [f"{value:.3g}" for value in values])
        axis.set_xticks([], minor=True)
        axis.set_xlabel(row["variable"])
        axis.set_title(f"{row['cell']}\n{row['method']}", size=9)
        axis.legend(fontsize=8)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="only the smooth, strongly convex cell")
    parser.add_argument("--method", help="with --quick, a gradient method in place of OPAPC")
    parser.add_argument("--out", type=Path, default="runs/rates")
    args = parser.parse_args()
    if args.method and not args.quick:
        parser.error("--method needs --quick")
    torch.set_num_threads(1)  # the tensors are tiny
    args.out.mkdir(parents=True, exist_ok=True)

    rows = []
    for cell in [fastest(args.method or "OPAPC")] if args.quick else CELLS:
        print(f"{cell.title}: {cell.method}", flush=True)
        rows += [fit(cell, sweep) for sweep in cell.sweeps]
    bounds = over_the_bound(BOUND_SIZES[:1] if args.quick else BOUND_SIZES)
    (args.out / "rates.json").write_text(json.dumps({"slopes": rows, "lower_bound": bounds}, indent=1))
    (args.out / "rates.md").write_text(table(rows, bounds), encoding="utf-8")
    for variable, name in FILE_NAMES.items():
        if chosen := [row for row in rows if row["variable"] == variable]:
            plot(args.out / f"{name}.png", chosen)
    print(f"\n{table(rows, bounds)}\nThe table and the plots are in {args.out}")


if __name__ == "__main__":
    main()
