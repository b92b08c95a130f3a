"""Table files. The content tells the format, unless the name says LIBSVM or ARFF. Nothing is unpickled."""

from pathlib import Path

from torchdec.common.archives import read_content, zip_format
from torchdec.common.json_values import is_json
from torchdec.common.text import decode, legacy_code_page, suffix
from torchdec.data.readers import arff, arrays, grid, libsvm, office, records
from torchdec.data.table import ReadOptions, Table

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x89HDF": "an HDF5 file",
    b"\x28\xb5\x2f\xfd": "packed by zstd",
    **{bytes([0x80, protocol]): "a pickle, which could run code when loaded" for protocol in range(2, 6)},
}
_REMEDY = "save it as CSV, JSON, LIBSVM, ARFF, Parquet, xlsx or npz"


def read_table(path: Path, options: ReadOptions | None = None) -> Table:
    if not path.exists():
        from torchdec.data.vision import known_name  # which loads torch

        if known := known_name(str(path)):
            raise FileNotFoundError(f"there is no file {path}: for the data set, write torchvision:{known}")
    try:
        content, inner, notes = read_content(path)
        table = _read(content, inner, options or ReadOptions(), notes)
    except MemoryError:
        raise ValueError(f"{path} does not fit this process's memory: use a part of it") from None
    table.notes[:0] = notes
    return table


def _read(content: bytes, path: Path, options: ReadOptions, notes: list[str]) -> Table:
    zipped = zip_format(content, path)
    if zipped == "xlsx":
        return office.read_workbook(content, path, options)
    if zipped or content.startswith(b"\x93NUMPY"):
        return arrays.read_numpy(content, path, options)
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or suffix(path) == ".parquet"):
        return office.read_parquet(content, path)
    if content.startswith(b"\0\0") and len(content) > 8 and content[2] in arrays.IDX_TYPES:
        return arrays.read_idx(content, path)
    for start, kind in _REFUSED.items():
        if content.startswith(start):
            raise ValueError(f"{path} is {kind}: {_REMEDY}")

    if guessed := not options.encoding and legacy_code_page(content):
        notes.append(f"read the text as {guessed}, since it is not Unicode: --encoding names another")
    text = decode(content, path, guessed or options.encoding)
    if text[:100].lstrip().lower().startswith(("<?xml", "<!doctype", "<html")):
        raise ValueError(f"{path} holds XML or a web page: {_REMEDY}")
    if is_json(text):
        return records.read_json(text, path, options)
    if text.startswith("version https://git-lfs"):
        raise ValueError(f"{path} only points to its data: fetch that with `git lfs pull`")
    if arff.is_arff(text) or suffix(path) == ".arff":
        return arff.read_arff(text, path)
    if suffix(path) in (".libsvm", ".svm") or (options.delimiter is None and libsvm.is_libsvm(text)):
        return libsvm.read_libsvm(text, path, options)
    return grid.read_delimited(text, path, options)
