"""From tables to features and targets, by rules that are decided once, from all training files."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.data.preprocessing.columns import ColumnEncoder
from torchdec.data.preprocessing.matrices import MatrixEncoder
from torchdec.data.preprocessing.readings import Reading
from torchdec.data.preprocessing.schema import Schema
from torchdec.data.preprocessing.survey import Survey, listed
from torchdec.data.preprocessing.targets import TargetEncoder
from torchdec.data.table import Column, ReadOptions, Table


@dataclass(frozen=True)
class Choices:
    """What the user asks of preprocessing; None leaves it to the data."""

    classify: bool | None = True
    target: str | None = None
    ignore: Sequence[str] = ()
    holder: str | None = None
    scale: str | None = None
    features: int | None = None
    index_base: int | None = None


@dataclass
class Preprocessing:
    schema: Schema
    encoder: ColumnEncoder | MatrixEncoder
    target: TargetEncoder
    image_shape: tuple[int, int, int] | None = None

    @classmethod
    def fit(
        cls, survey: Survey, choices: Choices, notes: list[str], test: Table | None = None
    ) -> "Preprocessing":
        """Says in `notes` what it decides. The test file has a say in the width of LIBSVM data only."""
        outlines = survey(_outline)
        first = next((outline for outline in outlines if outline["named"]), outlines[0])
        for other in outlines:
            if other["matrix"] != first["matrix"] or other["image"] != first["image"]:
                raise ValueError(
                    f"{first['path']} and {other['path']} hold different kinds of rows: convert one"
                )
            if not other["names"]:
                raise ValueError(
                    f"{other['path']} has no targets: give each row a label, an npz file an array y, or an "
                    "idx file of images its file of labels, under the usual name in the same folder"
                )
        if (choices.features or choices.index_base is not None) and not any(o["indexed"] for o in outlines):
            raise ValueError("--features and --index-base describe LIBSVM files: leave them out")
        fit_features = _fit_matrix if first["matrix"] else _fit_columns
        schema, encoder = fit_features(survey, first, choices, notes, test)
        pick = cache(
            lambda table: table.columns[0] if first["matrix"] else schema.match(table)[schema.target]
        )
        return cls(schema, encoder, TargetEncoder.fit(survey, pick, choices.classify, notes), first["image"])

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
        return self._target_column(table) is not None

    def targets(self, table: Table, notes: list[str]) -> np.ndarray:
        if (column := self._target_column(table)) is None:
            raise ValueError(f"{table.origin.path} lacks the target {self.schema.target!r}: add it")
        return self.target.encode(self.schema.read(column, notes), notes)

    def state_dict(self) -> dict[str, Any]:
        """Plain data and NumPy arrays."""
        return asdict(self) | {"kind": "columns" if isinstance(self.encoder, ColumnEncoder) else "matrix"}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Preprocessing":
        encoder = {"columns": ColumnEncoder, "matrix": MatrixEncoder}[state["kind"]](**state["encoder"])
        readings = {name: Reading(**kept) for name, kept in state["schema"].get("readings", {}).items()}
        schema = Schema(**state["schema"] | {"readings": readings})
        return cls(schema, encoder, TargetEncoder(**state["target"]), state["image_shape"])

    def _target_column(self, table: Table) -> Column | None:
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
        "path": table.origin.path,
        "names": table.names,
        "named": table.named,
        "matrix": table.matrix is not None,
        "indexed": table.indexed,
        "image": table.image_shape,
        "unit": table.unit,
    }


def _fit_columns(
    survey: Survey, first: dict[str, Any], choices: Choices, notes: list[str], test: Table | None
) -> tuple[Schema, ColumnEncoder | MatrixEncoder]:
    schema = Schema.choose(
        first["names"], first["named"], first["path"], choices.target, choices.ignore, choices.holder
    )
    used = {schema.target, *schema.features}
    unused = [name for name in schema.names if name not in used]
    notes.append(f"target column: {schema.target}" + (f"; not features: {listed(unused)}" if unused else ""))
    pick = cache(lambda table: schema.match(table, exactly=True))
    return schema, ColumnEncoder.fit(survey, pick, schema.features, choices.scale != "none", notes)


def _fit_matrix(
    survey: Survey, first: dict[str, Any], choices: Choices, notes: list[str], test: Table | None
) -> tuple[Schema, ColumnEncoder | MatrixEncoder]:
    target = first["names"][0]
    if choices.ignore or choices.holder or (choices.target or target).lower() != target.lower():
        raise ValueError(
            f"{first['path']} holds a matrix and its labels, with no columns to name: leave out --target, "
            "--ignore and --partition column:NAME"
        )
    encoder = MatrixEncoder.sized(survey, test, choices.features, choices.index_base)
    encoder.divisor = first["unit"]
    if first["indexed"]:
        notes.append(f"indices start at {encoder.index_base}")
    scaled_already = first["indexed"] or first["unit"] != 1
    if choices.scale == "standard" or (choices.scale is None and not scaled_already):
        encoder.standardize(survey, first["image"] is not None, notes)
    return Schema([target], False, target, []), encoder
