"""The commands `graph` and `methods`, which need no torch."""

from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from torchdec.cli import console
from torchdec.cli.flags import config_flags, configure
from torchdec.optim.table import METHODS
from torchdec.run.config import DEFAULT_NODES


@config_flags("nodes", "weights", "directed", "largest_component", "drop", "idle", "seed")
def graph(
    graphs: Annotated[
        list[str], typer.Argument(metavar="GRAPH...", help="A topology or file; several take turns.")
    ],
    picture: Annotated[
        Path | None, typer.Option(help="Draw the graph to this new file, such as graph.png.")
    ] = None,
    ids: Annotated[bool, typer.Option("--ids", help="List every node's id in the file.")] = False,
    json: console.JsonFlag = False,
    **flags: Any,
) -> None:
    """Describe a graph: its size, and how fast it mixes."""
    from torchdec.run import plots
    from torchdec.topology.facts import facts
    from torchdec.topology.resolve import resolve

    with console.checking_input():
        config = configure(None, flags)
        options = config.model_dump(include=set(flags))
        schedule = resolve(graphs[0] if len(graphs) == 1 else graphs, default_nodes=DEFAULT_NODES, **options)
        report = facts(schedule)
        if picture and picture.exists():
            raise FileExistsError(f"{picture} exists: remove it, or name another file")
        if picture:
            plots.graph(picture, schedule)
    if json:
        console.print_json({**report, "ids": list(map(str, schedule.ids)), "notes": list(schedule.notes)})
        return
    lines = [(key, f"{v:.6g}" if isinstance(v, float) else v) for key, v in report.items() if v is not None]
    console.print_facts(
        lines + console.id_map(schedule.ids, whole=ids) + [("note", n) for n in schedule.notes]
    )


def methods(json: console.JsonFlag = False) -> None:
    """List the methods, and when to use each."""
    if json:
        fields = ("name", "source", "use", "oracle", "graphs", "convexity", "reach", "aliases")
        rows = [{"family": row.family, **{key: asdict(row)[key] for key in fields}} for row in METHODS]
        console.print_json({"methods": rows})
        return
    table = Table("method", "graphs", "convexity", "use", box=box.SIMPLE_HEAD, pad_edge=False)
    for family, members in groupby(METHODS, key=lambda row: row.family):
        table.add_row(family.replace("_", " "), style="bold")
        for row in members:
            table.add_row(f"  {row.name}", row.graphs, row.convexity, row.use)
    console.console().print(table)
