"""Arrays of numbers: NumPy's files, MNIST's idx files and scikit-learn's digits."""

import importlib.util
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.common import limits
from torchdec.common.text import parsing, read_bytes
from torchdec.data.readers.numerals import parse_columns
from torchdec.data.table import SEPARATOR, Column, Origin, ReadOptions, Table, find_column, numbered

IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_FEATURE_NAMES = ("x", "features", "data", "images", "x_train")
_TARGET_NAMES = ("y", "target", "targets", "label", "labels", "y_train")
_SPARSE_PARTS = (
    "format",
    "shape",
    "data",
    "indices",
    "indptr",
    "row",
    "col",
    "coords",
    "offsets",
    "_is_array",
)


def from_arrays(features: Any, targets: np.ndarray | None, path: Path) -> Table:
    """Rows of shape (height, width), with channels first or last or none, are taken for images."""
    if features.dtype.kind not in "biuf" or 0 in features.shape:
        raise ValueError(
            f"{path} has features of type {features.dtype} and shape {features.shape}: give numbers"
        )
    if targets is not None and (len(targets), targets.size) != (features.shape[0],) * 2:
        raise ValueError(
            f"{path} has {features.shape[0]:,} rows and targets of shape {targets.shape}: give one each"
        )
    if features.ndim == 4 and features.shape[3] in (1, 3, 4) and features.shape[1] not in (1, 3):
        features = features.transpose(0, 3, 1, 2)
    shape: Any = (1, *features.shape[1:])[-3:] if features.ndim in (3, 4) else None
    matrix = features if sparse.issparse(features) else features.reshape(len(features), -1)
    origin = Origin(path)
    columns = [] if targets is None else [array_column("label", targets.ravel(), origin)]
    return Table(origin, columns, matrix=matrix, image_shape=shape)


def array_column(name: str, values: np.ndarray, origin: Origin, decimal: str | None = None) -> Column:
    exact = values.dtype.kind in "bf" or (values.dtype.kind in "iu" and np.abs(values).max() < 2**53)
    if exact:
        return Column(name, origin, values.astype(np.float64))
    cells = (v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in values.tolist())
    return parse_columns([name], [SEPARATOR.join(c.replace(SEPARATOR, "") for c in cells)], origin, decimal)[
        0
    ]


def read_numpy(content: bytes, path: Path, options: ReadOptions) -> Table:
    with parsing(path, "arrays of numbers or text; arrays of objects are never unpickled"):
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        arrays: dict[str, Any] = {"X": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    if {"format", "shape", "data"} <= arrays.keys():
        arrays = {k: v for k, v in arrays.items() if k not in _SPARSE_PARTS} | {
            "X": _sparse(content, arrays, path)
        }
    arrays = {name: array for name, array in arrays.items() if getattr(array, "ndim", 0)}
    names = list(arrays)
    if len(names) == 1 and isinstance(only := arrays[names[0]], np.ndarray) and only.ndim == 2 and only.size:
        origin = Origin(path)
        return Table(
            origin, [array_column(n, v, origin) for n, v in zip(numbered(only.shape[1]), only.T, strict=True)]
        )
    flat = [name for name in names if math.prod(arrays[name].shape[1:]) == 1]
    if options.target is not None and options.width is None:
        target: str | None = names[find_column(options.target, names, "--target", path)]
    else:
        target = _choose(flat, ((options.target or "").lower(), *_TARGET_NAMES))
    features = _choose([name for name in names if name != target and arrays[name].ndim > 1], _FEATURE_NAMES)
    if features is None or (target is None and flat):
        found = ", ".join(f"{name} {arrays[name].shape}" for name in names[:10]) or "no arrays"
        raise ValueError(
            f"{path} holds {found}: call the features X, and the targets y or name them with --target"
        )
    table = from_arrays(arrays[features], None if target is None else arrays[target], path)
    for column in table.columns:
        column.name = str(target)
    if unused := [name for name in names if name not in (features, target)]:
        table.notes.append(f"read the arrays {features} and {target}, and not {', '.join(unused[:10])}")
    return table


def _choose(names: list[str], usual: tuple[str, ...]) -> str | None:
    known = (name for wanted in usual for name in names if name.lower() == wanted)
    return names[0] if len(names) == 1 else next(known, None)


def _sparse(content: bytes, arrays: dict[str, Any], path: Path) -> sparse.csr_array:
    with parsing(path, "a SciPy sparse matrix"):
        rows, width = map(int, arrays["shape"])
    limits.at_most(limits.FEATURES, width, f"{path} has {{}} features", "number them without gaps")
    limits.fits_memory(64 * rows, f"the {rows:,} rows of {path}", "use a part of them")
    with parsing(path, "a SciPy sparse matrix"):
        matrix = sparse.load_npz(io.BytesIO(content))
        if hasattr(matrix, "check_format"):  # indices out of range would be followed blindly
            matrix.check_format()
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
    return matrix


def read_idx(content: bytes, path: Path) -> Table:
    """Images, with bytes scaled to [0, 1], and the labels in the file beside them."""
    images = _idx_array(content, path)
    if images.ndim == 1:
        raise ValueError(f"{path} holds labels only: name the file of images, and keep this one beside it")
    stem = re.sub(r"\.(gz|bz2|xz)$", "", re.sub(r"idx\d", "idx1", path.name.replace("images", "labels")))
    beside = (path.with_name(stem + ending) for ending in ("", ".gz", ".bz2", ".xz"))
    found = next((other for other in beside if other.is_file() and other != path), None)
    pixels = images.astype(np.float32) / (255 if images.dtype == np.uint8 else 1)
    return from_arrays(pixels, None if found is None else _idx_array(read_bytes(found), found), path)


def _idx_array(content: bytes, path: Path) -> np.ndarray:
    with parsing(path, "an idx file"):
        shape = np.frombuffer(content, ">u4", count=content[3], offset=4).tolist()
        return np.frombuffer(content, IDX_TYPES[content[2]], offset=4 + 4 * len(shape)).reshape(shape)


def read_digits() -> Table:
    """From scikit-learn's own file, since importing the package takes longer than training on it."""
    spec = importlib.util.find_spec("sklearn")
    path = Path((spec and spec.origin) or "").parent / "datasets" / "data" / "digits.csv.gz"
    if path.is_file():
        rows = np.loadtxt(path, delimiter=",")
        pixels, digits = rows[:, :-1], rows[:, -1]
    else:
        pixels, digits = importlib.import_module("sklearn.datasets").load_digits(return_X_y=True)
    table = from_arrays(pixels.reshape(-1, 8, 8), digits, Path("digits"))
    table.unit = 16
    return table
