"""Zip and tar archives that hold one file of data. Nothing is written to disk."""

import io
import re
import tarfile
import zipfile
from pathlib import Path, PurePosixPath

from torchdec.common import limits
from torchdec.common.text import parsing, read_bytes, unpack

_HIDDEN = re.compile(r"(^|/)(__MACOSX|\.[^./])")
_ABOUT = re.compile(
    r"^(readme|licen[cs]e|citation|index$|thumbs\.db|desktop\.ini)|\.(md|names|info|pdf|docx?|html?)$", re.I
)


def read_content(path: Path) -> tuple[bytes, Path, list[str]]:
    """A file's content, or that of the one file in it, with a path that names it, and notes."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        sizes = _zip_sizes(content, path)
        if _own_format(sizes):
            return content, path, []
        name = _only(list(sizes), path)
        limits.fits_memory(2 * sizes[name], f"{path}, unpacked,", "use a part of it")
        with parsing(path, "a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as zipped:
            content = zipped.read(name)
    elif content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]:
        with parsing(path, "a tar archive"):
            tar = tarfile.TarFile(fileobj=io.BytesIO(content))
            members = {member.name: member for member in tar if member.isreg() and not member.issparse()}
        name = _only(list(members), path)
        with parsing(path, "a tar archive"):
            content = tar.extractfile(members[name]).read()  # type: ignore[union-attr]
    else:
        return content, path, []
    inner = path / PurePosixPath(name).name
    return unpack(content, inner), inner, [f"read {name!r} from the archive"]


def zip_format(content: bytes, path: Path) -> str | None:
    """ "xlsx" or "npz", or None for what is no zip archive. Any other archive is refused."""
    if not content.startswith(b"PK\x03\x04"):
        return None
    if form := _own_format(_zip_sizes(content, path)):
        return form
    raise ValueError(f"{path} is an archive inside an archive: unpack it")


def _zip_sizes(content: bytes, path: Path) -> dict[str, int]:
    with parsing(path, "a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}
    limits.at_most(limits.UNPACKED_BYTES, sum(sizes.values()), f"{path} unpacks to {{}} bytes", "split it")
    if {"mimetype", "content.xml"} <= sizes.keys():
        raise ValueError(f"{path} is an OpenDocument file: save it as xlsx or CSV")
    if any(name.endswith("/data.pkl") for name in sizes):
        raise ValueError(f"{path} is PyTorch's pickle, which could run code when loaded: save it as npz")
    return sizes


def _own_format(sizes: dict[str, int]) -> str | None:
    return "xlsx" if "xl/workbook.xml" in sizes else "npz" if all(n.endswith(".npy") for n in sizes) else None


def _only(names: list[str], path: Path) -> str:
    data = [name for name in names if not (_HIDDEN.search(name) or _ABOUT.search(PurePosixPath(name).name))]
    if len(data) != 1:
        found = f"{len(data):,} files ({', '.join(data[:5])})" if data else "no data"
        raise ValueError(f"{path} is an archive of {found}: unpack it, and name one file or the folder")
    return data[0]
