"""Histograms from images, NumPy arrays and tables. Nothing is unpickled."""

import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence
from scipy import sparse

from torchdec.common import limits
from torchdec.common.text import parsing, read_bytes, suffix
from torchdec.data import bins
from torchdec.data.readers import read_table
from torchdec.data.readers.arrays import read_digits
from torchdec.data.table import ReadOptions, Table
from torchdec.topology.graph import id_order

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm", ".pbm")
TABLE_SUFFIXES = (".npy", ".csv", ".tsv", ".xlsx")
BYTES_PER_BIN = 128  # of each histogram, and of the barycenter, while that is found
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
    labels: list[str] | None = None  # what a table calls each
    bins: list[str] | None = None  # and each bin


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
        part = _read_image(file, layout, len(files)) if image else _read_numbers(file, layout)
        first = (parts or [part])[0].values
        if part.values.shape[1:] != first.shape[1:]:
            raise ValueError(
                f"{file} has histograms of shape {part.values.shape[1:]} and {files[0]} of shape "
                f"{first.shape[1:]}: give them all one shape, or resize images with --shape"
            )
        limits.fits_memory(BYTES_PER_BIN * first[0].size * len(files), "these files", "use fewer")
        _match_bins(part, (parts or [part])[0], file)
        _check_masses(part, "pass --invert if the drawing is dark" if image else "remove it")
        parts.append(part)
    values = np.concatenate([part.values for part in parts])
    if all(images) and not layout.invert and np.median(values[:, [0, -1]]) > 0.8:
        notes.append("mass is brightness, and these backgrounds are bright: for dark drawings pass --invert")
    notes += dict.fromkeys(note for part in parts for note in part.notes)
    names = [name for part in parts for name in part.names]
    labels = [label for part in parts for label in part.labels or [Path(name).name for name in part.names]]
    return Histograms(values, names, notes, labels, parts[0].bins)


def read_matrix(path: Path, options: ReadOptions) -> np.ndarray:
    """The numbers in an array or a table, such as a cost, without any column of labels."""
    source = _open(path, Layout(table=options))
    if isinstance(source, np.ndarray):
        return source
    return bins.numbers([c for c in source.columns if len(c.words) < source.rows] or source.columns)


def _match_bins(part: Histograms, first: Histograms, path: Path) -> None:
    """Put a file's bins in the first file's order, if they have the same names."""
    if not (part.bins and first.bins) or part.bins == first.bins:
        return
    position = {name: i for i, name in enumerate(part.bins)}
    if position.keys() == set(first.bins) and len(position) == len(first.bins):
        part.values = part.values[:, [position[name] for name in first.bins]]
        part.notes.append(f"put the bins of {path} in the order of the first file")
    else:
        part.notes.append(f"{path} names its bins unlike the first file: they are paired by position")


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


def _read_image(path: Path, layout: Layout, files: int) -> Histograms:
    if layout.shape and len(layout.shape) != 2:
        raise ValueError(f"{path} is an image, so --shape needs a height and a width, as in 64x64")
    content = read_bytes(path)
    with parsing(path, "an image"), warnings.catch_warnings(action="ignore"):  # its size is checked below
        image = Image.open(io.BytesIO(content), formats=_IMAGE_FORMATS)
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # not a photo's previews
    height, width = layout.shape or image.size[::-1]
    limits.fits_memory(
        BYTES_PER_BIN * height * width * (max(files, count) + 1),
        f"{max(files, count):,} image(s) of {height:,} × {width:,}",
        "give a smaller --shape, such as 256x256",
    )
    limits.fits_memory(20 * math.prod(image.size), f"opening {path}", "save it at a smaller size")
    with parsing(path, "an image"), image:
        frames = islice(ImageSequence.Iterator(image), count)
        values = np.stack([_masses(ImageOps.exif_transpose(frame), layout) for frame in frames])
    names = [f"{path}, frame {frame + 1}" for frame in range(len(values))]
    return Histograms(values, names if len(values) > 1 else [str(path)])


def _masses(image: Image.Image, layout: Layout) -> np.ndarray:
    """From 0 to 1. What is transparent has no mass."""
    if image.mode.startswith(("I", "F")):  # 16 or 32 bits, which convert() would clip to 8
        levels, full = np.asarray(image, np.float64), 1 if image.mode == "F" else 65535
        levels = full - levels if layout.invert else levels
    else:  # in whole numbers, so that a large photo takes little memory before it is shrunk
        grey, opacity = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), 2, 0)
        levels, full = np.multiply(255 - grey if layout.invert else grey, opacity, dtype=np.uint16), 255**2
    if layout.shape and layout.shape != levels.shape:
        resized = Image.fromarray(levels.astype(np.float32)).resize(layout.shape[::-1], Image.Resampling.BOX)  # type: ignore[arg-type]
        levels = np.asarray(resized, np.float64)
    return levels / full


def _read_numbers(path: Path, layout: Layout) -> Histograms:
    source = _open(path, layout)
    if isinstance(source, Table):
        if layout.table.header is None and not (source.named or layout.in_columns or layout.shape):
            bins.refuse_numeric_header(source)
        found = bins.masses(source, layout.ignore, layout.in_columns)
        part = Histograms(found.values, found.places, found.notes, found.labels, found.bins)
    elif layout.in_columns and source.ndim > 2:
        raise ValueError(f"{path} has {source.ndim} axes, so it has no columns: leave out --in-columns")
    elif layout.in_columns and source.ndim == 2:
        part = Histograms(source.T, [f"{path}, column {column + 1}" for column in range(source.shape[1])])
    elif source.shape[1:] in ((), (1,)):
        part = Histograms(source.reshape(1, -1), [str(path)])
    else:
        part = Histograms(source, [f"{path}, row {row + 1}" for row in range(len(source))])
    values = part.values
    if values.shape == layout.shape and not layout.in_columns:
        return Histograms(values[None], [str(path)], part.notes)
    shape = layout.shape or values.shape[1:]
    if math.prod(shape) != values[0].size or (values.ndim > 2 and values.shape[1:] != shape):
        raise ValueError(
            f"{path} has histograms of shape {values.shape[1:]}, which is not {shape}: change --shape"
        )
    return replace(part, values=values.reshape(-1, *shape), bins=part.bins if len(shape) == 1 else None)


def _open(path: Path, layout: Layout) -> np.ndarray | Table:
    """An array, or a table of columns."""
    content = read_bytes(path)
    if content.startswith(b"\x93NUMPY") and not layout.ignore:
        with parsing(path, "an array of numbers; arrays of objects are never unpickled"):
            values = np.load(io.BytesIO(content), allow_pickle=False)
    elif (table := read_table(path, layout.table)).matrix is None:
        return table
    elif sparse.issparse(table.matrix) or layout.ignore:
        raise ValueError(f"{path} is sparse or has no columns to name: save it as CSV or .npy")
    else:
        values = table.matrix.reshape(table.rows, *(table.image_shape or (1, -1))[1:])
        if values.shape[0] != table.rows or values[0].size != table.matrix.shape[1]:
            raise ValueError(f"{path} holds images in colour: make them grey")
    if values.dtype.kind not in "biuf" or not values.size or not 1 <= values.ndim <= 4:
        raise ValueError(
            f"{path} holds {values.dtype} of shape {values.shape}: give real numbers, with one to four axes"
        )
    return values.astype(np.float64)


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
