"""Histograms from images, NumPy arrays and tables. Nothing is unpickled."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence
from scipy import sparse

from torchdec.common import limits
from torchdec.common.text import parsing, read_bytes, suffix
from torchdec.data.readers import read_table
from torchdec.data.readers.arrays import read_digits
from torchdec.data.table import ReadOptions, find_column
from torchdec.topology.graph import id_order

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm", ".pbm")
TABLE_SUFFIXES = (".npy", ".csv", ".tsv", ".xlsx")
_IMAGE_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")  # none of which runs another program


@dataclass(frozen=True)
class Layout:
    """How files hold their histograms."""

    shape: tuple[int, ...] | None = None  # of one histogram: images are resized to it, and rows reshaped
    invert: bool = False  # in images, mass is dark
    in_columns: bool = False
    ignore: Sequence[str] = ()
    table: ReadOptions = field(default_factory=ReadOptions)


@dataclass
class Histograms:
    values: np.ndarray  # (count, *shape), in float64
    names: list[str]  # where each came from
    notes: list[str] = field(default_factory=list)


def digits(count: int = 20) -> Histograms:
    """The first threes of scikit-learn's digits."""
    table = read_digits()
    images = table.matrix[table.columns[0].numbers == 3][:count].reshape(-1, 8, 8)
    return Histograms(images, [f"three {number + 1}" for number in range(count)], ["scikit-learn's digits"])


def read_histograms(paths: Sequence[Path], layout: Layout) -> Histograms:
    """All the histograms in these files and folders, which must have one shape."""
    notes: list[str] = []
    files = [file for path in paths for file in (_contents(path, notes) if path.is_dir() else [path])]
    images = [suffix(file) in IMAGE_SUFFIXES for file in files]
    if layout.invert and not all(images):
        raise ValueError(f"--invert is for images, and {files[images.index(False)]} is none: leave it out")
    if any(images) and (layout.in_columns or layout.ignore):
        raise ValueError("--in-columns and --ignore are for tables, not images: leave them out")
    parts: list[Histograms] = []
    for file, image in zip(files, images, strict=True):
        part = _read_image(file, layout) if image else _read_numbers(file, layout)
        first = (parts or [part])[0].values
        if part.values.shape[1:] != first.shape[1:]:
            raise ValueError(
                f"{file} has histograms of shape {part.values.shape[1:]} and {files[0]} of shape "
                f"{first.shape[1:]}: give them all one shape, or resize images with --shape"
            )
        limits.fits_memory(16 * first[0].nbytes * len(files), "these files", "shrink images with --shape")
        _check_masses(part, "pass --invert if the drawing is dark" if image else "remove it")
        parts.append(part)
    values = np.concatenate([part.values for part in parts])
    if all(images) and not layout.invert and np.median(values[:, [0, -1]]) > 0.8:
        notes.append("mass is brightness, and these backgrounds are bright: for dark drawings pass --invert")
    notes += dict.fromkeys(note for part in parts for note in part.notes)
    return Histograms(values, [name for part in parts for name in part.names], notes)


def read_matrix(path: Path, options: ReadOptions) -> np.ndarray:
    """The numbers in an array or a table, such as a cost."""
    return _read_array(path, Layout(table=options))[0]


def _contents(folder: Path, notes: list[str]) -> list[Path]:
    """In the order in which 2.png comes before 10.png."""
    visible = sorted(
        (p for p in folder.iterdir() if not p.name.startswith(".")), key=lambda p: id_order(p.name)
    )
    files = [path for path in visible if path.is_file() and suffix(path) in IMAGE_SUFFIXES + TABLE_SUFFIXES]
    if not files:
        raise ValueError(f"the folder {folder} holds no image, .npy, CSV or xlsx file: check the path")
    if others := [path.name for path in sorted(set(visible) - set(files))]:
        notes.append(f"left out {len(others)} other entries of {folder}: {', '.join(others[:5])}")
    return files


def _read_image(path: Path, layout: Layout) -> Histograms:
    if layout.shape and len(layout.shape) != 2:
        raise ValueError(f"{path} is an image, so --shape needs a height and a width, as in 64x64")
    content = read_bytes(path)
    with parsing(path, "an image"), Image.open(io.BytesIO(content), formats=_IMAGE_FORMATS) as image:
        frames = [image] if image.format == "MPO" else ImageSequence.Iterator(image)  # a photo's previews
        values = np.stack([_masses(ImageOps.exif_transpose(frame), layout) for frame in frames])
    names = [f"{path}, frame {frame + 1}" for frame in range(len(values))]
    return Histograms(values, names if len(values) > 1 else [str(path)])


def _masses(image: Image.Image, layout: Layout) -> np.ndarray:
    """From 0 to 1. What is transparent has no mass."""
    if image.mode.startswith(("I", "F")):  # 16 or 32 bits, which convert() would clip to 8
        masses, opacity = np.asarray(image, np.float64) / (1 if image.mode == "F" else 65535), 1.0
    else:
        masses, opacity = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")) / 255, 2, 0)
    masses = (1 - masses if layout.invert else masses) * opacity
    if layout.shape and layout.shape != masses.shape:
        resized = Image.fromarray(masses.astype(np.float32)).resize(layout.shape[::-1], Image.Resampling.BOX)  # type: ignore[arg-type]
        masses = np.asarray(resized, np.float64)
    return masses


def _read_numbers(path: Path, layout: Layout) -> Histograms:
    values, rows, notes = _read_array(path, layout)
    if layout.in_columns and values.ndim == 2:
        values, rows = values.T, [f"{path}, column {column + 1}" for column in range(values.shape[1])]
    elif layout.in_columns and values.ndim > 2:
        raise ValueError(f"{path} has {values.ndim} axes, so it has no columns: leave out --in-columns")
    elif values.shape == layout.shape or values.shape[1:] in ((), (1,)):
        values, rows = (
            values.reshape(1, *(values.shape if values.shape == layout.shape else [-1])),
            [str(path)],
        )
    shape = layout.shape or values.shape[1:]
    if math.prod(shape) != values[0].size or (values.ndim > 2 and values.shape[1:] != shape):
        raise ValueError(
            f"{path} has histograms of shape {values.shape[1:]}, which is not {shape}: change --shape"
        )
    return Histograms(values.reshape(-1, *shape), rows, notes)


def _read_array(path: Path, layout: Layout) -> tuple[np.ndarray, list[str], list[str]]:
    """The numbers, a name for each row, and notes."""
    content, notes = read_bytes(path), []
    if content.startswith(b"\x93NUMPY") and not layout.ignore:
        with parsing(path, "an array of numbers; arrays of objects are never unpickled"):
            values = np.load(io.BytesIO(content), allow_pickle=False)
    elif (table := read_table(path, layout.table)).matrix is not None:
        if sparse.issparse(table.matrix) or layout.ignore:
            raise ValueError(f"{path} is sparse or has no columns to name: save it as CSV or .npy")
        values = table.matrix.reshape(table.rows, *(table.image_shape or (1, -1))[1:])
        if values.shape[0] != table.rows or values[0].size != table.matrix.shape[1]:
            raise ValueError(f"{path} holds images in colour: make them grey")
    else:
        ignored = {find_column(name, table.names, "--ignore", path) for name in layout.ignore}
        columns, notes = [c for i, c in enumerate(table.columns) if i not in ignored], list(table.notes)
        if len(labels := [c for c in columns if len(c.words) == table.rows]) == 1 < len(columns):
            notes.append(f"left out the column {labels[0].name!r}, which holds labels")
            columns.remove(labels[0])
        if not columns:
            raise ValueError(f"--ignore leaves no column of {path}: name fewer")
        for column in columns:
            if len(gaps := np.flatnonzero(np.isnan(column.finite_numbers()))):
                raise ValueError(f"{column.describe(gaps[0])}, where a number is needed: write 0 for no mass")
        values = np.stack([column.numbers for column in columns], 1)
        return values, [table.origin.of(row) for row in range(table.rows)], notes
    if values.dtype.kind not in "biuf" or not values.size or not 1 <= values.ndim <= 4:
        raise ValueError(
            f"{path} holds {values.dtype} of shape {values.shape}: give real numbers, with one to four axes"
        )
    return values.astype(np.float64), [f"{path}, row {row + 1}" for row in range(len(values))], notes


def _check_masses(part: Histograms, if_empty: str) -> None:
    rows = part.values.reshape(len(part.values), -1)
    faults = {
        "has an infinite or missing value: replace it": ~np.isfinite(rows).all(1),
        "has a negative value, but a histogram holds masses: repair it": (rows < 0).any(1),
        f"is all zero, so it has no mass to move: {if_empty}": ~rows.any(1),
    }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(f"{part.names[found.argmax()]} {fault}")
