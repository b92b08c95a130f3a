"""The command `barycenter`."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.filesize import decimal

from torchdec.cli import console
from torchdec.cli.flags import config_flags, configure
from torchdec.run.progress import progress_bar

_FILES = "Reading files"


@config_flags(
    *("ignore", "header", "encoding", "delimiter", "decimal", "sheet"),
    *("graph", "nodes", "largest_component", "drop", "idle", "timeout", "device", "seed", "out"),
)
def barycenter(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILES]...", help="Images, folders, .npy arrays, or CSV with a histogram a row."
        ),
    ] = None,
    reg: Annotated[
        float | None, typer.Option(help="The entropy's weight: smaller is sharper. Default: worked out.")
    ] = None,
    weights: Annotated[str | None, typer.Option(help="One for each histogram, between commas.")] = None,
    cost: Annotated[
        Path | None, typer.Option(help="A matrix, as .npy or CSV. Default: squared distances on [0, 1].")
    ] = None,
    solver: Annotated[
        Literal["momentum", "ibp", "saa", "sampled-saa"], typer.Option(help="The last two are the survey's.")
    ] = "momentum",
    tol: Annotated[float, typer.Option(help="Stop at this disagreement in L1; 0 runs all rounds.")] = 1e-6,
    rounds: Annotated[int, typer.Option(help="The most rounds.", min=1)] = 30_000,
    neighbours_only: Annotated[
        bool, typer.Option("--neighbours-only", help="Use no collective between the first and last round.")
    ] = False,
    shape: Annotated[
        str | None,
        typer.Option(help="Such as 64x64: resizes images, and reshapes rows.", rich_help_panel=_FILES),
    ] = None,
    invert: Annotated[
        bool, typer.Option("--invert", help="In images, mass is dark, not bright.", rich_help_panel=_FILES)
    ] = False,
    in_columns: Annotated[
        bool, typer.Option("--in-columns", help="A table has a histogram a column.", rich_help_panel=_FILES)
    ] = False,
    json: console.JsonFlag = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results in --out.")] = False,
    **flags: Any,
) -> None:
    """The Wasserstein barycenter of images or histograms, by default of digits.

    It runs on one machine, unless you name a graph or a number of nodes, or use torchrun.
    """
    with console.checking_input():
        config, sizes, shares = configure(None, flags), _shape(shape), _weights(weights)
        from torchdec.data.histograms import Layout
        from torchdec.data.table import ReadOptions
        from torchdec.run.barycenter import BarycenterJob

        table = ReadOptions(
            config.header, config.encoding, config.delimiter, config.decimal, sheet=config.sheet
        )
        job = BarycenterJob(
            files or [],
            Layout(sizes, invert, in_columns, tuple(config.ignore), table),
            config,
            cost_file=cost,
            weights=shares,
            reg=reg,
            overwrite=overwrite,
            solver=solver,
            tol=tol,
            max_rounds=rounds,
            neighbours_only=neighbours_only,
        )
    with console.reporting_failure(), progress_bar() as bar:

        def show(done: int, error: float) -> None:
            gained = math.log(max(error, tol)) / math.log(tol) if 0 < tol < 1 else 0
            bar("barycenter", max(done / rounds, gained), f"round {done:,}  error {error:.1e}")

        result = job.execute(show)

    bins = " × ".join(map(str, result["shape"]))
    as_table = " and barycenter.csv" if len(result["shape"]) == 1 else ""
    verdict = f"converged to {tol:g}" if result["converged"] else "NOT converged"
    facts = [
        ("data", f"{result['histograms']:,} histograms of {bins} bins"),
        *(("", n) for n in job.data.notes),
    ]
    if job.net:
        facts.append(("network", f"{result['nodes']:,} nodes, which sent {decimal(result['bytes_sent'])}"))
        facts += [("", note) for note in job.net.schedule.notes]
    facts += [
        ("solver", f"{solver}, with reg {result['reg']:g}"),
        ("outcome", f"{verdict}: error {result['error']:.2g} after {result['rounds']:,} rounds"),
        ("results", f"{job.folder}: barycenter.npy{as_table}, and a picture in overview.png"),
    ]
    console.print_facts(list(facts), stderr=json)
    if tol and not result["converged"]:
        console.console(stderr=True).print("warning: it did not converge: raise --rounds, --reg or --tol")
    if json:
        console.print_json(result)


def _shape(text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    sizes = re.split(r"\s*[x×,]\s*", text.strip().lower())
    if len(sizes) > 3 or not all(size.isdecimal() and int(size) for size in sizes):
        raise ValueError(f"--shape is {text!r}: write one to three sizes, as in 28x28")
    return tuple(map(int, sizes))


def _weights(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--weights is {text!r}: write numbers between commas, as in 1,2,0.5") from None
