import bz2
import gzip
import lzma
import tracemalloc

import pytest

from torchdec.common import limits
from torchdec.common.text import read_text
from torchdec.run.config import load_config

TEXT = "city,size\nZürich,4\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file {0}"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_packing_unicode_forms_and_line_ends_give_the_same_text(path, pack, encoding, newline):
    path.write_bytes(pack(TEXT.replace("\n", newline).encode(encoding)))
    assert read_text(path) == read_text(path, "cp1251") == TEXT


def test_a_code_page_is_not_guessed(path):
    path.write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2.*'Zürich,4' in cp1252.*--encoding"):
        read_text(path)
    assert read_text(path, "cp1252") == TEXT
    for name in ("klingon", "hex"):
        with pytest.raises(ValueError, match="unknown encoding"):
            read_text(path, name)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_cut_archive_is_refused(path, pack):
    path.write_bytes(pack(TEXT.encode() * 50)[:-9])
    with pytest.raises(ValueError, match="cannot be read as"):
        read_text(path)


def test_a_file_past_the_unpacked_limit_is_refused_without_being_held(path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 20_000_000)
    monkeypatch.setattr("torchdec.common.text._UNCHECKED_BYTES", 1000)
    block = gzip.compress(b"0" * 1_000_000)
    path.write_bytes(block * 20)
    assert len(read_text(path)) == 20_000_000
    path.write_bytes(block * 21)
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit of 20,000,000 bytes"):
        read_text(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_as_editors_save_them(path, encoding):
    path.write_bytes("# für später\r\n Batch-Size = 8 \r\n\r\nl2\xa0= 0.5".encode(encoding))
    assert load_config(path) == load_config(batch_size=8, l2=0.5)


def test_a_config_value_in_a_code_page_is_refused(path):
    path.write_bytes('target = "Größe"'.encode("cp1252"))
    with pytest.raises(ValueError, match="save it as UTF-8"):
        load_config(path)
