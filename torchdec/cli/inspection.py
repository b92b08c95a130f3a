"""The commands `graph` and `methods`, which need no torch unless a method is named."""

import inspect
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from torchdec.cli import console
from torchdec.cli.flags import config_flags, configure
from torchdec.optim.row import GRAPHS, Row
from torchdec.optim.table import METHODS, find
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


def methods(
    name: Annotated[str | None, typer.Argument(help="A method to describe, with its options.")] = None,
    json: console.JsonFlag = False,
) -> None:
    """List the methods, and when to use each."""
    if name is not None:
        with console.checking_input():
            row = find(name)
        _describe(row, json)
        return
    if json:
        console.print_json({"methods": list(map(_traits, METHODS))})
        return
    table = Table("method", "graphs", "convexity", "use", box=box.SIMPLE_HEAD, pad_edge=False)
    for family, members in groupby(METHODS, key=lambda row: row.family):
        table.add_row(family.replace("_", " "), style="bold")
        for row in members:
            table.add_row(f"  {row.name}", row.graphs, row.convexity, row.use)
    console.console().print(table)


def _traits(row: Row) -> dict[str, Any]:
    fields = ("name", "source", "use", "oracle", "graphs", "convexity", "reach", "aliases")
    return {"family": row.family, **{key: getattr(row, key) for key in fields}}


def _describe(row: Row, json: bool) -> None:
    kind = row.load()
    defaults: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if "__init__" in vars(base):
            parameters = inspect.signature(base.__init__).parameters.values()
            defaults |= {p.name: None if p.default is p.empty else p.default for p in parameters}
    options = {name: defaults[name] for name in row.keywords() if name not in ("problem", "rows")}
    if json:
        console.print_json(_traits(row) | {"options": options})
        return
    shown = ", ".join(name if value is None else f"{name}={value}" for name, value in options.items())
    console.print_facts(
        [
            *(("method", ", ".join((row.name, *row.aliases))), ("use", row.use), ("source", row.source)),
            *(("needs", GRAPHS[row.graphs]), ("convexity", row.convexity), ("oracle", row.oracle)),
            ("options", f"{shown} (--option NAME=VALUE sets one)" if shown else "none"),
        ]
    )
    console.console().print("\n" + (inspect.getdoc(kind) or ""), soft_wrap=True)
