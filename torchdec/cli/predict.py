"""The command `predict`."""

import csv
import sys
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from torchdec.cli import console, summary
from torchdec.cli.flags import config_flags, configure


@config_flags("header", "encoding", "delimiter", "decimal", "sheet")
def predict(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, with or without the target.")],
    out: Annotated[Path | None, typer.Option(help="Write the CSV to this new file, not to stdout.")] = None,
    ids: Annotated[
        list[str] | None,
        typer.Option("--id", help="Columns to copy, between commas. Default: an id that training left out."),
    ] = None,
    probabilities: Annotated[
        bool | None, typer.Option(help="A column for each class. Default: where an id is copied.")
    ] = None,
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
        if probabilities and not predictor.gives_probabilities:
            raise ValueError(f"this {predictor.model} gives no probabilities: leave out --probabilities")
        rules = predictor.preprocessing
        table = read_table(file, rules.expecting(ReadOptions(**settings)))
        notes = list(table.notes)
        scores = predictor.scores(rules.features(table, notes))
        quality = _quality(rules, table, scores, notes) if rules.has_targets(table) else {}
        copied = _copied(rules.schema, table, ids)
        columns = predictor.predictions(
            scores, each_class=bool(copied) if probabilities is None else probabilities
        )
        taken = {*columns, *quality, "rows"}
        copied = {f"{name} (input)" if name in taken else name: cells for name, cells in copied.items()}
        columns = written = copied | columns if ids else columns | copied
        if rules.target.written:
            written = columns | {"prediction": [rules.target.written[best] for best in scores.argmax(axis=1)]}
        if out:
            with out.open("x", encoding="utf-8", newline="") as stream:
                _write(stream, written, str)
    if json:
        console.print_json({"rows": table.rows, **quality, **columns})
    elif not out:
        _write(sys.stdout, written, console.plain)
    facts: list[tuple[str, object]] = [("data", f"{file}: {table.rows:,} rows"), *(("", n) for n in notes)]
    facts += [(summary.measure(quality), summary.scores(quality))] if quality else []
    console.print_facts(facts + ([("predictions", out)] if out else []), stderr=True)


def _quality(rules: Any, table: Any, scores: Any, notes: list[str]) -> dict[str, float]:
    """On the rows that have a target."""
    from torchdec.data.preprocessing.rows import has_value
    from torchdec.run.scores import Scores, tally

    try:
        (rows,) = has_value(rules.target_column(table, notes)).nonzero()
        if not len(rows):
            raise ValueError("no row has a target")
        targets = rules.targets(table if len(rows) == table.rows else table.take(rows), notes)
    except ValueError as error:  # the predictions do not depend on the targets
        notes.append(f"not scored: {error}")
        return {}
    notes += [f"scored on the {len(rows):,} rows that have a target"] * (len(rows) < table.rows)
    return Scores.of([tally(scores[rows], targets, [len(rows)])]).overall()


def _copied(schema: Any, table: Any, ids: list[str] | None) -> dict[str, list[Any]]:
    from torchdec.data.table import find_columns

    if ids:
        names = find_columns(ids, table.names, "--id", table.origin.path)
        columns = [column for column in table.columns if column.name in names]
    else:
        found = schema.match(table) if schema.ids else {}
        columns = [found[name] for name in schema.ids if name in found][:1]
    return {column.name: column.levels() if column.text is None else column.cells() for column in columns}


def _write(stream: TextIO, columns: dict[str, list[Any]], shown: Callable[[str], str]) -> None:
    from torchdec.common.delimited import inert

    writer = csv.writer(stream, lineterminator="\n")
    for row in chain([tuple(columns)], zip(*columns.values(), strict=True)):
        writer.writerow(inert(shown(cell)) if isinstance(cell, str) else cell for cell in row)
