"""The command `predict`."""

import csv
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from torchdec.cli import console
from torchdec.cli.flags import config_flags, configure


@config_flags("header", "encoding", "delimiter", "decimal")
def predict(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, with or without the target.")],
    out: Annotated[Path | None, typer.Option(help="Write the CSV to this new file, not to stdout.")] = None,
    json: console.JsonFlag = False,
    **flags: Any,
) -> None:
    """Apply a trained model to a table: one CSV row for each of its rows, and a score if it has targets."""
    with console.checking_input():
        settings = configure(None, flags).model_dump(include=set(flags))
        if out and out.exists():
            raise FileExistsError(f"{out} exists: remove it, or name another file")
        from torchdec.data.readers import read_table
        from torchdec.data.table import ReadOptions
        from torchdec.run.model_file import load_predictor

        predictor = load_predictor(folder)
        rules = predictor.preprocessing
        table = read_table(file, rules.expecting(ReadOptions(**settings)))
        notes = list(table.notes)
        scores, quality = predictor.scores(rules.features(table, notes)), {}
        if rules.has_targets(table):
            try:
                quality = predictor.quality(scores, rules.targets(table, notes))
            except ValueError as error:  # the predictions do not depend on the targets
                notes.append(f"not scored: {error}")
        columns = predictor.predictions(scores)
        if out:
            with out.open("x", encoding="utf-8", newline="") as stream:
                _write(stream, columns, str)
    if json:
        console.print_json({"rows": table.rows, **quality, **columns})
    elif not out:
        _write(sys.stdout, columns, console.plain)
    facts: list[tuple[str, object]] = [("data", f"{file}: {table.rows:,} rows"), *(("", n) for n in notes)]
    facts += [(name, f"{v:.2%}" if name == "accuracy" else f"{v:.6g}") for name, v in quality.items()]
    console.print_facts(facts + ([("predictions", out)] if out else []), stderr=True)


def _write(stream: TextIO, columns: dict[str, list[Any]], shown: Callable[[str], str]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(_inert(shown(cell)) if isinstance(cell, str) else cell for cell in row)


def _inert(label: str) -> str:
    """A spreadsheet would run a label such as =1+1 as a formula, unless an apostrophe comes first."""
    return "'" + label if len(label) > 1 and label[0] in "=+-@" else label
