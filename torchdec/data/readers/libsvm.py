"""LIBSVM files: a label, then index:value pairs."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from torchdec.common import limits
from torchdec.common.text import excerpt
from torchdec.data.readers.numerals import parse_columns
from torchdec.data.table import SEPARATOR, Origin, ReadOptions, Table

_ROW = re.compile(r"\s*(([^\s:;,]+|[-+0-9,]+)\s+)?(qid:\d+\s+)?\d+:[-+.\w]+(,\d+)?(\s+\d+:|\s*(#|$))")
_PAIR = re.compile(r"[0-9]+:[-+]?([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][-+]?[0-9]+)?")


def is_libsvm(text: str) -> bool:
    starts = (line.partition("#")[0] for line in text[:100_000].split("\n"))
    lines = [line for line in starts if not re.fullmatch(r"\s*+[-+.\w]*+\s*", line)][:20]  # not a bare label
    return 2 * sum(bool(_ROW.match(line)) for line in lines) > len(lines)


def read_libsvm(text: str, path: Path, options: ReadOptions) -> Table:
    lines, labels, rows = [], [], []
    for number, line in enumerate(text.split("\n"), start=1):
        if words := line.partition("#")[0].split(None, 1):
            if ":" in words[0]:  # rows to predict need no label
                words.insert(0, "")
            lines.append(number)
            labels.append(words[0])
            rows.append(" ".join(["0", *words[1:]]).replace(",", "."))
    if not rows:
        raise ValueError(f"{path} is empty: check the path")
    origin = Origin(path, np.array(lines))
    if (
        options.decimal != ","
        and (row := next((i for i, y in enumerate(labels) if "," in y), None)) is not None
    ):
        raise ValueError(
            f"{origin.of(row)} has the label {excerpt(labels[row])}: give each row one label, or pass "
            "--decimal , if that is a number"
        )
    try:
        matrix = _parse(rows)
    except (ValueError, OverflowError):
        raise ValueError(_fault(rows, origin)) from None
    columns = parse_columns(["label"], [SEPARATOR.join(labels)], origin, options.decimal)
    unnumbered = columns[0].words.tolist()
    if 2 * len(unnumbered) < len(rows) and (bare := [row for row in unnumbered if rows[row] == "0"]):
        raise ValueError(f"{origin.of(bare[0])} is {excerpt(labels[bare[0]])}, not a row: repair the line")
    return Table(origin, columns if any(labels) else [], matrix=matrix, indexed=True)


def _parse(rows: list[str]) -> sparse.csr_array:
    from sklearn.datasets import load_svmlight_file

    matrix = load_svmlight_file(io.BytesIO("\n".join(rows).encode()), zero_based=True)[0]
    if matrix.shape[1] > limits.FEATURES + 1:
        raise OverflowError
    return sparse.csr_array(matrix)


def _fault(rows: list[str], origin: Origin) -> str:
    """The reader does not say where it failed, so halve the rows until one is left."""
    low, high = 0, len(rows)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(rows[low:middle])
            low = middle
        except (ValueError, OverflowError):
            high = middle
    pairs = rows[low].split()[1:]
    for pair in pairs:
        index = re.match(r"0*([0-9]+):", pair)
        if index and int(index[1][:20]) > limits.FEATURES:
            return (
                f"{origin.of(low)} has the index {index[1][:30]}, above the limit of {limits.FEATURES:,} "
                "features: number the features without gaps, or hash them"
            )
    wrong = next((pair for pair in pairs if not _PAIR.fullmatch(pair)), None)
    fault = f"has {excerpt(wrong)} in place of index:value" if wrong else "has indices that do not ascend"
    return f"{origin.of(low)} {fault}: repair the line"
