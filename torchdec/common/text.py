"""The one place where files are opened, unpacked and decoded."""

import codecs
import importlib
import io
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchdec.common import limits
from torchdec.common.code_pages import guess_code_page, likely_code_pages

_PACKERS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma"} | {b"BZh%d1AY" % n: "bz2" for n in range(1, 10)}
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNCHECKED_BYTES = 2**26


def suffix(path: Path) -> str:
    """The ending that tells the format: ".csv" for "Wine.CSV.gz"."""
    ending = path.suffix.lower()
    return Path(path.stem).suffix.lower() if ending in _PACKED_SUFFIXES else ending


def fold(name: str) -> str:
    """A name without what people vary freely: letter case, spaces, and Unicode's ways to store a letter."""
    return unicodedata.normalize("NFKC", " ".join(name.split()).casefold())


def excerpt(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[object], most: int = 6) -> str:
    texts = [text if len(text := str(item)) <= 60 else text[:57] + "..." for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


@contextmanager
def parsing(path: Path, form: str) -> Iterator[None]:
    """Around another library's reader, which may answer a damaged file with any kind of error."""
    try:
        yield
    except MemoryError:
        raise ValueError(f"{path} does not fit this process's memory as {form}: use a part of it") from None
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise ValueError(f"{path} cannot be read as {form} ({cause}): repair it, or save it again") from error


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if its first bytes are those of gzip, bzip2 or xz."""
    if not path.exists():
        raise FileNotFoundError(f"the file {path} does not exist: check the path")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name a file")
    limits.fits_memory(2 * path.stat().st_size, f"reading {path}", "use a part of it")
    return unpack(path.read_bytes(), path)


def unpack(content: bytes, path: Path) -> bytes:
    packer = next((name for start, name in _PACKERS.items() if content.startswith(start)), None)
    if packer is None:
        return content
    with parsing(path, f"a {packer} file"), importlib.import_module(packer).open(io.BytesIO(content)) as file:
        start = file.read(_UNCHECKED_BYTES)
        # Seeking unpacks without keeping, so a file past the limit costs no memory.
        if file.seek(limits.UNPACKED_BYTES + 1) <= limits.UNPACKED_BYTES:
            file.seek(len(start))
            return start + file.read()
    raise ValueError(f"{path} unpacks to more than the limit of {limits.UNPACKED_BYTES:,} bytes: split it")


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), path, encoding)


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Text with Unix line ends. Unicode is recognized; `encoding` is for the files that are not Unicode."""
    try:
        given = encoding and codecs.lookup(encoding).name
        chosen = _unicode_form(content) or given or "utf-8"
        text = content.decode(chosen)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}: name one such as cp1252 or shift-jis") from None
    except UnicodeDecodeError as error:
        text = ""
        if chosen != "utf-8" or b"\0" not in content:
            raise UnicodeError(_undecodable(content, path, chosen, error.start)) from None
    if "\0" in text or (content and not text and chosen == "utf-8"):
        raise ValueError(f"{path} is neither text nor a binary format that is read here: save it as text")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n")
    # Marks inside a file are left by joining files; they and zero-width spaces are invisible to the user.
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")


def legacy_code_page(content: bytes) -> str | None:
    """The code page of a file that is not Unicode, if that can be told."""
    return None if _unicode_form(content) or b"\0" in content else guess_code_page(content)


def _unicode_form(content: bytes) -> str | None:
    for mark, form in _MARKS.items():
        if content.startswith(mark):
            return form
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > min(len(content), 2000) / 8 + 10 * min(even, odd):  # ASCII's zero bytes, on one side
        return "utf-16-le" if odd > even else "utf-16-be"
    if content.isascii():
        return None
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _undecodable(content: bytes, path: Path, encoding: str, position: int) -> str:
    line = content.count(b"\n", 0, position) + 1
    start = max(position - 20, content.rfind(b"\n", 0, position) + 1)
    sample = content[start : position + 20].splitlines()[0]
    distinct: dict[str, str] = {}
    for guess in likely_code_pages(content):
        distinct.setdefault(sample.decode(guess, "replace"), guess)
    readings = " or ".join(f"{reading!r} in {guess}" for reading, guess in distinct.items())
    return (
        f"{path}, line {line} is not {encoding}, and the file does not say what it is. It reads {readings}: "
        "name the right one with --encoding, or save the file as UTF-8"
    )
