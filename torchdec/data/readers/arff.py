"""Weka's ARFF files. SciPy's reader takes no strings or sparse rows, and names no line in its errors."""

import re
from collections.abc import Iterator
from pathlib import Path

from torchdec.common import limits
from torchdec.common.delimited import Record
from torchdec.common.text import excerpt
from torchdec.data.readers.grid import join_columns, unique_names
from torchdec.data.readers.numerals import parse_columns
from torchdec.data.table import Origin, Table

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(
    rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|numeric|real|integer|string|date)", re.IGNORECASE
)
_CELL = re.compile(rf"(?:^|,)((?:\s*+(?:[0-9]+\s+)?(?:{_QUOTED}))?[^,]*)")


def is_arff(text: str) -> bool:
    return re.match(r"(?:\s|%.*+)*+@relation", text, re.IGNORECASE) is not None


def read_arff(text: str, path: Path) -> Table:
    stripped = enumerate(map(str.strip, text.split("\n")), start=1)
    lines = ((number, line) for number, line in stripped if line and not line.startswith("%"))
    names, kinds = [], []
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if attribute := _ATTRIBUTE.match(line):
            names.append(_unquoted(attribute[1]))
            kinds.append(attribute[2])
        elif not line.lower().startswith("@relation"):
            raise ValueError(
                f"{path}, line {number} is {excerpt(line)}, not a numeric, nominal, string or date "
                "attribute: repair the line"
            )
    if not names:
        raise ValueError(f"{path} declares no attributes: check the file")
    size = 16 * len(names) * text.count("\n{")  # sparse rows are held as dense ones
    limits.at_most(limits.UNPACKED_BYTES, size // 2, f"{path} unpacks to {{}} bytes", "save it as LIBSVM")
    limits.fits_memory(size, f"the table in {path}", "save it as LIBSVM")
    zeros = [_unquoted(_cells(kind[1:-1])[0]) if kind.startswith("{") else "0" for kind in kinds]
    numbers, texts = join_columns(_records(lines, zeros, path), len(names), path)
    origin = Origin(path, numbers)
    columns = parse_columns(unique_names(names), texts, origin, ".")
    for column, kind in zip(columns, kinds, strict=True):
        column.nominal = kind.lower() not in ("numeric", "real", "integer")
        if not column.nominal and len(column.words):
            column.doubt = f"{column.describe(column.words[0])}, which is declared numeric: repair the cell"
    return Table(origin, columns, named=True)


def _records(lines: Iterator[tuple[int, str]], zeros: list[str], path: Path) -> Iterator[Record]:
    for number, line in lines:
        if not line.startswith("{"):
            yield number, [_unquoted(cell) for cell in _cells(line)]
            continue
        cells = zeros.copy()
        for entry in filter(str.strip, _cells(line[1:].removesuffix("}"))):
            pair = re.fullmatch(r"\s*([0-9]{1,9})\s+(.*)", entry)
            if not (pair and int(pair[1]) < len(cells) and line.endswith("}") and "}" not in entry[-1]):
                raise ValueError(
                    f"{path}, line {number} has {excerpt(entry)} for an index and a value: repair it"
                )
            cells[int(pair[1])] = _unquoted(pair[2])
        yield number, cells


def _cells(line: str) -> list[str]:
    if "'" in line or '"' in line:
        return _CELL.findall(" " + line)
    return line.split("," if "," in line else "\t")


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if len(cell) > 1 and cell[0] == cell[-1] in "'\"" else cell
