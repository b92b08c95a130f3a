"""Table files. The content tells the format, unless the name says LIBSVM or ARFF. Nothing is unpickled."""

import io
import zipfile
from pathlib import Path

from torchdec.common import limits
from torchdec.common.text import decode, parsing, read_bytes, suffix
from torchdec.data.readers import arff, arrays, grid, libsvm, office
from torchdec.data.table import ReadOptions, Table

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x89HDF": "an HDF5 file",
    b"\x28\xb5\x2f\xfd": "packed by zstd",
    **{bytes([0x80, protocol]): "a pickle, which could run code when loaded" for protocol in range(2, 6)},
}
_REMEDY = "save it as CSV, LIBSVM, ARFF, Parquet, xlsx or npz"


def read_table(path: Path, options: ReadOptions | None = None) -> Table:
    options, content = options or ReadOptions(), read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _read_archive(content, path, options)
    if content.startswith(b"\x93NUMPY"):
        return arrays.read_numpy(content, path, options)
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or suffix(path) == ".parquet"):
        return office.read_parquet(content, path)
    if content.startswith(b"\0\0") and len(content) > 8 and content[2] in arrays.IDX_TYPES:
        return arrays.read_idx(content, path)
    for start, kind in _REFUSED.items():
        if content.startswith(start):
            raise ValueError(f"{path} is {kind}: {_REMEDY}")

    text = decode(content, path, options.encoding)
    del content
    if text[:100].lstrip().lower().startswith(("{", "[{", "[[", "[\n", "<?xml", "<!doctype", "<html")):
        raise ValueError(f"{path} holds JSON, XML or a web page: {_REMEDY}")
    if text.startswith("version https://git-lfs"):
        raise ValueError(f"{path} only points to its data: fetch that with `git lfs pull`")
    if arff.is_arff(text) or suffix(path) == ".arff":
        return arff.read_arff(text, path)
    if suffix(path) in (".libsvm", ".svm") or (options.delimiter is None and libsvm.is_libsvm(text)):
        return libsvm.read_libsvm(text, path, options)
    return grid.read_delimited(text, path, options)


def _read_archive(content: bytes, path: Path, options: ReadOptions) -> Table:
    with parsing(path, "a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    limits.at_most(limits.UNPACKED_BYTES, sum(sizes.values()), f"{path} unpacks to {{}} bytes", "split it")
    if "xl/workbook.xml" in sizes:
        return office.read_workbook(content, path, options)
    if all(name.endswith(".npy") for name in sizes):
        return arrays.read_numpy(content, path, options)
    raise ValueError(f"{path} is a zip archive, and neither xlsx nor npz: unpack it, or {_REMEDY}")
