"""Matrices as features: one width, one index base and one scaling for all files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.common import limits
from torchdec.data.preprocessing.census import deviation
from torchdec.data.preprocessing.poll import Poll
from torchdec.data.table import Table


@dataclass
class MatrixEncoder:
    """Features are (value - shift) / divisor. Both are a number for all features, or one for each."""

    width: int
    index_base: int  # of LIBSVM files
    shift: Any = 0.0
    divisor: Any = 1.0

    @classmethod
    def sized(cls, poll: Poll, test: Table | None, width: int | None, base: int | None) -> "MatrixEncoder":
        """Wide enough for the test file too. Indices start at 1 unless some file uses 0."""
        extents = poll(_extent) + ([_extent(test)] if test is not None and test.indexed else [])
        if base is None:
            base = 0 if any(uses_zero for _, _, uses_zero in extents) else 1
        stated = [size for size, indexed, _ in extents if not indexed]
        needed = max(size - base * indexed for size, indexed, _ in extents)
        if width is not None and width < needed:
            raise ValueError(
                f"--features is {width:,}, and the data has {needed:,}: raise it, or leave it out"
            )
        width = width or (stated[0] if stated else needed)
        if width < 1:
            raise ValueError("the data has labels and no features: check the file")
        limits.at_most(limits.FEATURES, width, "the data has {} features", "number them without gaps")
        return cls(width, base)

    def standardize(self, poll: Poll, images: bool, notes: list[str]) -> None:
        """Centring would fill a sparse matrix, and scaling pixel by pixel would distort an image."""
        sizes = poll(lambda table: (table.rows, sparse.issparse(table.matrix)))
        count = sum(rows for rows, _ in sizes) * (self.width if images else 1)

        def total(values: Any) -> Any:
            return values.sum(axis=None if images else 0, dtype=np.float64)

        def squares(table: Table) -> Any:
            matrix = self._aligned(table, [])
            if not sparse.issparse(matrix):
                return total(np.square(matrix - mean))
            stored = np.bincount(matrix.indices, minlength=self.width)
            around = np.bincount(matrix.indices, (matrix.data - mean[matrix.indices]) ** 2, self.width)
            return around + (table.rows - stored) * mean**2

        with np.errstate(over="ignore", invalid="ignore"):  # `deviation` refuses what overflows
            mean: Any = sum(poll(lambda table: total(self._aligned(table, [])))) / count
            mean = float(mean) if images else mean
            spread = deviation(mean, sum(poll(squares)) / count)
        self.divisor = float(spread) if images else spread
        if any(is_sparse for _, is_sparse in sizes):
            notes.append(
                "scaled the features to variance 1, and did not centre them, which keeps them sparse"
            )
        else:
            self.shift = mean
            notes.append(
                f"scaled {'all pixels together' if images else 'the features'} to mean 0 and variance 1"
            )

    def encode(self, table: Table, notes: list[str]) -> Any:
        matrix = self._aligned(table, notes)
        if sparse.issparse(matrix) and not np.any(self.shift):
            values = matrix.data / np.broadcast_to(self.divisor, self.width)[matrix.indices]
            return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        encoded = (matrix.toarray() if sparse.issparse(matrix) else matrix) - self.shift
        encoded /= self.divisor
        return encoded

    def _aligned(self, table: Table, notes: list[str]) -> Any:
        """The table's matrix at this width, in floats."""
        matrix, origin = table.matrix, table.origin
        values = matrix.data if sparse.issparse(matrix) else matrix
        centred = values is matrix and matrix.shape[1:] == np.shape(self.shift)
        if centred and (gaps := np.isnan(matrix)).any():
            matrix = values = np.where(gaps, self.shift, matrix)
            notes.append(f"filled {gaps.sum():,} missing cell(s) with the training mean")
        if not (finite := np.isfinite(values)).all():
            row = _row(matrix, finite.argmin()) if sparse.issparse(matrix) else finite.all(axis=1).argmin()
            raise ValueError(f"{origin.of(int(row))} holds NaN or infinity: repair or remove the row")
        if table.indexed:
            if self.index_base and not matrix.indices.all():
                where = origin.of(_row(matrix, matrix.indices.argmin()))
                raise ValueError(
                    f"{where} has the index 0, and indices start at 1: train with --index-base 0"
                )
            if beyond := int((matrix.indices >= self.width + self.index_base).sum()):
                notes.append(f"left out {beyond:,} value(s) beyond the model's {self.width:,} features")
            shape = table.rows, max(matrix.shape[1] - self.index_base, self.width)
            matrix = sparse.csr_array((matrix.data, matrix.indices - self.index_base, matrix.indptr), shape)
            return matrix[:, : self.width] if beyond else matrix
        if matrix.shape[1] != self.width:
            raise ValueError(
                f"{origin.path} has {matrix.shape[1]:,} features, not {self.width:,}: check the file"
            )
        return matrix.astype(
            np.float32 if table.image_shape and matrix.itemsize < 8 else np.float64, copy=False
        )


def _extent(table: Table) -> tuple[int, bool, bool]:
    return table.matrix.shape[1], table.indexed, table.indexed and not table.matrix.indices.all()


def _row(matrix: sparse.csr_array, entry: Any) -> int:
    return int(np.searchsorted(matrix.indptr, entry, "right")) - 1
