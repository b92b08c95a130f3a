"""The commands `run` and `compare`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.filesize import decimal
from rich.table import Table

from torchdec.cli import console, summary
from torchdec.cli.flags import config_flags, configure

if TYPE_CHECKING:
    from torchdec.run.job import Trial

ConfigFile = Annotated[Path | None, typer.Argument(metavar="[CONFIG.toml]", help="Flags override its keys.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results that --out holds.")]


@config_flags()
def run(
    file: ConfigFile = None,
    json: console.JsonFlag = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last checkpoint in --out.")
    ] = False,
    overwrite: Overwrite = False,
    **flags: Any,
) -> None:
    """Train a model over a graph. With no arguments: softmax regression on digits, over a ring."""
    with console.checking_input():
        config = configure(file, flags)
        from torchdec.run.interrupts import Interrupted
        from torchdec.run.job import Run

        job = Run(config, resume=resume, overwrite=overwrite, keep=True)
    try:
        with console.reporting_failure():
            result = job.execute(progress=True)
    except Interrupted as stop:
        console.print_facts([("interrupted", stop)], stderr=True)
        raise typer.Exit(stop.exit_status) from None
    resumed = [("checkpoint", note) for note in job.notes]
    facts = [*_setting(job.trial), *resumed, *_outcome(job.trial, result), _results(job.folder, job.trial)]
    console.print_facts(facts, stderr=json)
    if json:
        console.print_json(result)


@config_flags(without=("method", "checkpoint_every"))
def compare(
    file: ConfigFile = None,
    methods: Annotated[str, typer.Option(help="Names, or auto, between commas.")] = "APAPC,OPAPC,Mudag,NIDS",
    json: console.JsonFlag = False,
    overwrite: Overwrite = False,
    **flags: Any,
) -> None:
    """Run several methods on one problem: a table, and a plot against rounds, oracle calls and bytes."""
    with console.checking_input():
        config = configure(file, flags)
        from torchdec.run.job import Comparison

        job = Comparison(config, methods.replace(",", " ").split(), overwrite=overwrite, keep=True)
    with console.reporting_failure():
        result = job.execute(progress=True)
    table = Table("method", box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1))
    tested = [key for key in ("test_accuracy", "test_rmse") if any(key in each for each in result["results"])]
    for heading in ("converged", "rounds", "calls", "sent", "loss", "seconds", *tested):
        table.add_column(heading, justify="right")
    for each in result["results"]:
        verdict = "diverged" if "diverged" in each else "yes" if each["converged"] else "no"
        costs = f"{each['rounds']:,}", f"{each['oracle_calls']:,}", decimal(each["bytes_sent"])
        scores = (f"{each.get(key, math.nan):.4g}" for key in tested)
        table.add_row(
            each["method"], verdict, *costs, f"{each['loss']:.8g}", f"{each['seconds']:.2f}", *scores
        )
    console.console(stderr=json).print(table)
    notes = [("auto", f"{trial.row.name}, because {trial.reason}") for trial in job.trials if trial.reason]
    notes += [(trial.row.name, note) for trial in job.trials for note in trial.training.notes]
    notes += [fact for each in result["results"] for fact in summary.privacy(each, each["method"])]
    trivial = {key: value for each in result["results"] for key, value in each.items() if "test_base" in key}
    notes += [("baseline", summary.scores(trivial, "test_").strip(" ()"))] * bool(trivial)
    console.print_facts([*_setting(job.trials[0]), *notes, _results(job.folder, job.trials[0])], stderr=json)
    if json:
        console.print_json(result)
    if diverged := [each["diverged"] for each in result["results"] if "diverged" in each]:
        console.fail(diverged[0], console.FAILURE)


def _results(folder: Path | None, trial: "Trial") -> tuple[str, object]:
    from torchdec.run.output import whereabouts

    return "results", whereabouts(folder, trial.net.transport)


def _setting(trial: "Trial") -> list[tuple[str, object]]:
    config, net, data = trial.config, trial.net, trial.data
    facts: list[tuple[str, object]] = []
    if data:
        classes = f", {len(data.classes)} classes" if data.classes else ""
        facts.append(
            ("data", f"{config.data}: {data.shards.rows:,} rows, {data.features:,} features{classes}")
        )
        facts += [("", note) for note in data.notes]
    graph = config.graph if isinstance(config.graph, str) else ", ".join(config.graph)
    ranks = f" on {net.transport.ranks} ranks" if net.transport.ranks > 1 else ""
    facts.append(("model", config.model))
    facts.append(("network", f"{graph}: {net.nodes:,} nodes{ranks}"))
    return [*facts, *(("", note) for note in net.schedule.notes), *console.id_map(net.node_ids)]


def _outcome(trial: "Trial", result: dict[str, Any]) -> list[tuple[str, object]]:
    costs = f"{result['rounds']:,} rounds, {result['oracle_calls']:,} oracle calls per node"
    # What a problem or an oracle measures of its own, such as a duality gap.
    usual = {"loss", "residual", "accuracy", "consensus_error"}
    extras = {k: v for k, v in trial.training.history[-1].items() if isinstance(v, float) and k not in usual}
    return [
        ("method", trial.row.name + (f", because {trial.reason}" if trial.reason else "")),
        *(("", note) for note in trial.training.notes),
        (
            "outcome",
            f"{trial.training.outcome}, after {result['steps']:,} steps in {result['seconds']:.2f} s",
        ),
        ("cost", f"{costs}, {decimal(result['bytes_sent'])} sent"),
        ("loss", f"{result['loss']:.10g}, with consensus error {result['consensus_error']:.2g}"),
        *((key.replace("_", " "), f"{value:.6g}") for key, value in extras.items()),
        *summary.facts(result, held_out=bool(trial.config.holdout)),
        *summary.privacy(result, "privacy"),
    ]
