"""From tables to features and targets, by rules that are decided once, from all training files."""

from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.common.text import listed
from torchdec.data.preprocessing.choices import Choices
from torchdec.data.preprocessing.columns import ColumnEncoder
from torchdec.data.preprocessing.matrices import MatrixEncoder
from torchdec.data.preprocessing.poll import Poll
from torchdec.data.preprocessing.readings import Reading
from torchdec.data.preprocessing.schema import Schema
from torchdec.data.preprocessing.targets import TargetEncoder
from torchdec.data.table import Column, ReadOptions, Table, find_columns


def find_schema(poll: Poll, choices: Choices, notes: list[str]) -> Schema:
    """The first step: which columns are used, and how each is read."""
    outlines = poll(_outline)
    first = next((outline for outline in outlines if outline["named"]), outlines[0])
    for other in outlines:
        if other["matrix"] != first["matrix"] or other["image"] != first["image"]:
            raise ValueError(f"{first['path']} and {other['path']} hold different kinds of rows: convert one")
        if not other["names"]:
            raise ValueError(
                f"{other['path']} has no targets: give each row a label, an npz file an array y, or an "
                "idx file of images its file of labels, under the usual name in the same folder"
            )
    if (choices.features or choices.index_base is not None) and not any(o["indexed"] for o in outlines):
        raise ValueError("--features and --index-base describe LIBSVM files: leave them out")
    if choices.rules == 1 and (choices.categorical or choices.numeric):
        raise ValueError("--categorical and --numeric need --rules 2: pass that too")
    if first["matrix"]:
        target = first["names"][0]
        named = choices.ignore or choices.holder or choices.categorical or choices.numeric
        if named or (choices.target or target).lower() != target.lower():
            raise ValueError(
                f"{first['path']} holds a matrix and its labels, with no columns to name: leave out "
                "--target, --ignore, --categorical, --numeric and --partition column:NAME"
            )
        schema = Schema([target], False, target, [])
    else:
        schema = Schema.choose(first["names"], first["named"], first["path"], choices)
        used = {schema.target, *schema.features}
        unused = [name for name in schema.names if name not in used]
        notes.append(f"target column: {schema.target}" + f"; not features: {listed(unused)}" * bool(unused))
    if choices.rules > 1:
        schema.judge(poll, first["path"], choices, notes)
    return schema


def fit_target(poll: Poll, schema: Schema, choices: Choices, notes: list[str]) -> TargetEncoder:
    if choices.classify == "auto":
        first = poll(_outline)[0]
        if schema.target in find_columns(choices.numeric, schema.names, "--numeric", first["path"]):
            choices = replace(choices, classify=False)
        elif first["image"]:
            choices = replace(choices, classify=True)
    return TargetEncoder.fit(poll, cache(schema.target_of), choices, notes)


@dataclass
class Preprocessing:
    schema: Schema
    encoder: ColumnEncoder | MatrixEncoder
    target: TargetEncoder
    image_shape: tuple[int, int, int] | None = None

    @classmethod
    def fit(
        cls,
        poll: Poll,
        choices: Choices,
        notes: list[str],
        test: Table | None = None,
        known: tuple[Schema, TargetEncoder] | None = None,
    ) -> "Preprocessing":
        """Says in `notes` what it decides. The test file has a say in the width of LIBSVM data only.

        What is `known` was found from more rows than the poll has: those held out too.
        """
        schema, first = known[0] if known else find_schema(poll, choices, notes), poll(_outline)[0]
        target = known[1] if known else fit_target(poll, schema, choices, notes)
        if first["matrix"]:
            return cls(schema, _fit_matrix(poll, first, choices, notes, test), target, first["image"])
        pick = cache(lambda table: schema.features_of(table, [], exactly=True))
        return cls(schema, ColumnEncoder.fit(poll, pick, schema.features, choices, notes), target)

    def expecting(self, options: ReadOptions) -> ReadOptions:
        """Options for a further file, whose header can be known by training's names."""
        schema, by_columns = self.schema, isinstance(self.encoder, ColumnEncoder)
        width = len(schema.names) if by_columns else self.encoder.width + 1
        return replace(options, target=schema.target, names=schema.names if schema.named else (), width=width)

    def features(self, table: Table, notes: list[str], *, constant: bool = False) -> Any:
        """A dense or sparse matrix. With `constant`, a last column of ones is added."""
        if isinstance(self.encoder, MatrixEncoder):
            rows = self.encoder.encode(self._as_matrix(table), notes)
        elif table.matrix is None:
            rows = self.encoder.encode(self.schema.features_of(table, notes), table.rows, notes)
        else:
            raise ValueError(
                f"{table.origin.path} holds a matrix, and the training data has the columns "
                f"{listed(self.schema.features)}: give a table with those"
            )
        if not constant:
            return rows
        ones = np.ones((table.rows, 1))
        return (
            sparse.hstack([rows, sparse.csr_array(ones)], "csr")
            if sparse.issparse(rows)
            else np.c_[rows, ones]
        )

    def has_targets(self, table: Table) -> bool:
        return self._raw_target(table) is not None

    def target_column(self, table: Table, notes: list[str]) -> Column:
        if (column := self._raw_target(table)) is None:
            raise ValueError(
                f"{table.origin.path} lacks the target {self.schema.target!r}: add it, or apply the trained "
                "model to these rows with `torchdec predict`"
            )
        return self.schema.read(replace(column, name=self.schema.target), notes)

    def targets(self, table: Table, notes: list[str]) -> np.ndarray:
        return self.target.encode(self.target_column(table, notes), notes)

    def state_dict(self) -> dict[str, Any]:
        """Plain data and NumPy arrays."""
        return asdict(self) | {"kind": "columns" if isinstance(self.encoder, ColumnEncoder) else "matrix"}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Preprocessing":
        encoder = {"columns": ColumnEncoder, "matrix": MatrixEncoder}[state["kind"]](**state["encoder"])
        readings = {name: Reading(**kept) for name, kept in state["schema"].get("readings", {}).items()}
        schema = Schema(**state["schema"] | {"readings": readings})
        return cls(schema, encoder, TargetEncoder(**state["target"]), state["image_shape"])

    def _raw_target(self, table: Table) -> Column | None:
        if isinstance(self.encoder, MatrixEncoder):
            return next(iter(self._as_matrix(table).columns), None)
        return self.schema.match(table).get(self.schema.target)

    def _as_matrix(self, table: Table) -> Table:
        """Columns of numbers may stand for a matrix, with any target after them."""
        width = self.encoder.width
        if table.matrix is not None:
            return table
        if len(table.columns) - width not in (0, 1):
            raise ValueError(
                f"{table.origin.path} has {len(table.columns):,} columns: give the model's {width:,} "
                "features, and any target after them"
            )
        matrix = np.column_stack([column.finite_numbers() for column in table.columns[:width]])
        return replace(table, matrix=matrix, columns=table.columns[width:])


def _outline(table: Table) -> dict[str, Any]:
    return {
        "path": str(table.origin.path),
        "names": table.names,
        "named": table.named,
        "matrix": table.matrix is not None,
        "indexed": table.indexed,
        "image": table.image_shape,
        "unit": table.unit,
    }


def _fit_matrix(
    poll: Poll, first: dict[str, Any], choices: Choices, notes: list[str], test: Table | None
) -> MatrixEncoder:
    encoder = MatrixEncoder.sized(poll, test, choices.features, choices.index_base)
    encoder.divisor = first["unit"]
    if first["indexed"]:
        notes.append(f"indices start at {encoder.index_base}")
    scaled_already = first["indexed"] or first["unit"] != 1
    if choices.scale == "standard" or (choices.scale is None and not scaled_already):
        encoder.standardize(poll, first["image"] is not None, notes)
    return encoder
