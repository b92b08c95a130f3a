"""The advice about the formats and sizes of files."""

import gzip
import io
import json
import pickle
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchdec as td
from tests.commands import refusal, result_of
from torchdec.common import limits
from torchdec.data.readers import read_table
from torchdec.run import plots

ROWS = [[i % 3, i % 2] for i in range(6)]
CSV = "a,y\n" + "".join(f"{a},{y}\n" for a, y in ROWS)
RECORDS = [{"a": a, "y": y} for a, y in ROWS]
LIBSVM = "".join(f"{y} 1:{a + 1}\n" for a, y in ROWS)
X, Y = np.array(ROWS)[:, :1], np.array(ROWS)[:, 1]
ARFF = "@relation r\n@attribute a numeric\n@attribute y numeric\n@data\n"
TRIANGLE = "0 1\n1 2\n2 0\n"
LINKS = [{"source": i, "target": (i + 1) % 3} for i in range(3)]
MARKET = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 {}\n2 1\n3 2\n3 1\n"
GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph edgedefault="undirected">'
    + "".join(f'<node id="{i}"/><edge source="{i}" target="{(i + 1) % 3}"/>' for i in range(3))
    + "</graph></graphml>"
)


def written(save):
    save(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    def save(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(save)


def tarred(name, content):
    def save(file):
        with tarfile.open(fileobj=file, mode="w") as archive:
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))

    return written(save)


def npz(**arrays):
    return written(lambda file: np.savez(file, **arrays))


def sparse_npz(rows, width):
    matrix = sparse.coo_array(([1.0], ([0], [0])), shape=(rows, width))
    return written(lambda file: sparse.save_npz(file, matrix))


def leaf(x, y):
    return {"user_data": {"u": {"x": x, "y": y}}}


def parquet(copies=1):
    return lambda: written(pd.DataFrame(RECORDS * copies).to_parquet)


def xlsx():
    return written(lambda file: pd.DataFrame(RECORDS).to_excel(file, index=False, engine="openpyxl"))


def stored(content):
    """Formats are told by their content, so the name says nothing."""
    content = content() if callable(content) else content
    content = json.dumps(content) if isinstance(content, list | dict) else content
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
    return Path("file")


@pytest.fixture(autouse=True)
def folder(in_empty_folder, monkeypatch):
    monkeypatch.setattr(plots, "convergence", lambda *_: None)  # drawing would take most of the time


# The advice, the content at fault, and each content that follows the advice.
TABLES = [
    (
        "save it as CSV, JSON, LIBSVM, ARFF, Parquet, xlsx or npz",
        pickle.dumps(ROWS),
        *(CSV, RECORDS, LIBSVM, ARFF + CSV[4:], parquet(), xlsx, npz(X=X, y=Y)),
    ),
    ("XML or a web page: save it as CSV", "<!DOCTYPE html>\n<html></html>", CSV),
    ("save it as xlsx or CSV", zipped({"mimetype": "", "content.xml": ""}), xlsx, CSV),
    ("save it as npz", zipped({"tensors/data.pkl": ""}), npz(X=X, y=Y)),
    ("inside an archive: unpack it", tarred("a.zip", zipped({"a.csv": CSV})), zipped({"a.csv": CSV})),
    ("unpack it, and name one file", zipped({"a.csv": CSV, "b.csv": CSV}), CSV),
    ("repair it, or save it again", gzip.compress(CSV.encode())[:-9], gzip.compress(CSV.encode())),
    ("save it as text", b"\1\2\0\0\3" * 9, CSV),
    (
        "save a list of records, or one record on each line",
        [[[1]], [[2]]],
        RECORDS,
        "\n".join(map(json.dumps, RECORDS)),
    ),
    ("save one alone", {"train": RECORDS, "test": RECORDS}, {"train": RECORDS}),
    ("save its rows", {"a": [1, 2], "y": [1]}, ROWS),
    ("repair them", {"columns": ["a", "y"], "data": [[1], *ROWS]}, {"columns": ["a", "y"], "data": ROWS}),
    ("give each row as many numbers", leaf([[1], [1, 2]], [0, 1]), leaf(X.tolist(), Y.tolist())),
    ("give each row one label", leaf([[1]], [[0, 1]]), leaf(X.tolist(), Y.tolist())),
    ("give numbers", npz(X=X.astype(complex), y=Y), npz(X=X, y=Y)),
    ("give one each", npz(X=X, y=Y[1:]), npz(X=X, y=Y)),
    (
        "call the features X, and the targets y",
        npz(p=X @ X.T, q=X @ X.T, r=Y),
        npz(X=X @ X.T, q=X @ X.T, y=Y),
    ),
    ("ascend: repair the line", LIBSVM.replace("1:3", "2:1 1:3"), LIBSVM.replace("1:3", "1:3 2:1")),
    ("attribute: repair the line", ARFF.replace("@attribute a", "@atribute a"), ARFF + CSV[4:]),
    ("number the features without gaps", LIBSVM.replace(" 1:", " 99999999:"), LIBSVM),
    ("number them without gaps", sparse_npz(6, 10**9), sparse_npz(6, 2)),
]
# The limit that is lowered, and its value, before a row as above.
SIZES = [
    ("UNPACKED_BYTES", 500, "split it", zipped({"a.csv": CSV * 99}), zipped({"a.csv": CSV})),
    ("UNPACKED_BYTES", 500, "split it", RECORDS * 9, RECORDS),
    ("UNPACKED_BYTES", 2000, "split it", parquet(99), parquet()),
    ("UNPACKED_BYTES", 50, "save it as LIBSVM", ARFF + "{0 1, 1 1}\n" * 6, LIBSVM),
    ("FEATURES", 2, "save it as LIBSVM", "a,b,y\n" + "1,2,0\n" * 6, "0 1:1 2:2\n" * 6),
    ("memory", 500, "use a part of it", CSV * 99, CSV),
    ("memory", 5000, "use a part of them", sparse_npz(999, 2), sparse_npz(6, 2)),
    ("memory", 500, "save it as LIBSVM", [{str(i): 1} for i in range(6)], LIBSVM),
]
GRAPHS = [
    ("save it as GraphML or an edge list", "graph g { 0 -- 1 -- 2 -- 0 }", GRAPHML, TRIANGLE),
    ("save it as node-link JSON", {"nodes": [0, 1, 2]}, {"nodes": [0, 1, 2], "links": LINKS}),
    ("give each its own", {"nodes": [0, 1, 1], "links": LINKS}, {"nodes": [0, 1, 2], "links": LINKS}),
    (
        "add it",
        {"nodes": [{"id": 0}, {"id": 1}], "links": LINKS},
        {"nodes": [{"id": i} for i in range(3)], "links": LINKS},
    ),
    (
        'give it a "source" and a "target"',
        {"nodes": [0, 1, 2], "links": [{"a": 0}]},
        {"nodes": [0, 1, 2], "links": LINKS},
    ),
    ("copy it again", MARKET.format(999), MARKET.format(3)),
    ("use a part of the graph", MARKET.replace("3 3", "2000000 2000000").format(3), MARKET.format(3)),
    ("write two node ids on each line", "# nothing\n", TRIANGLE),
]


def follow(read, advice, wrong, *fixes):
    with pytest.raises(ValueError) as told:
        read(stored(wrong))
    assert advice in str(told.value)
    return {read(stored(fix)) for fix in fixes}


@pytest.mark.parametrize("row", TABLES, ids=lambda row: row[0])
def test_tables(row):
    assert follow(lambda path: read_table(path).rows, *row) == {6}


@pytest.mark.parametrize("row", SIZES, ids=lambda row: f"{row[0]}: {row[2]}")
def test_sizes(row, monkeypatch):
    limit, value, *row = row
    monkeypatch.setattr(limits, *(("_memory", lambda: value) if limit == "memory" else (limit, value)))
    assert follow(lambda path: read_table(path).rows, *row) == {6}


@pytest.mark.parametrize("row", GRAPHS, ids=lambda row: row[0])
def test_graphs(row):
    assert follow(lambda path: td.Network(path).schedule.union.nnz, *row) == {6}


def test_a_column_with_too_many_categories_can_be_ignored(monkeypatch):
    monkeypatch.setattr(limits, "CATEGORIES", 2)
    stored("a,kind,y\n" + "".join(f"{a},{'pqr'[a]},{int(a > 0)}\n" for a, _ in ROWS * 3))
    run = ("run", "--data", "file", "--nodes", 2, "--steps", 1)
    assert "leave it out with --ignore" in refusal(*run)
    assert result_of(*run, "--ignore", "kind")["steps"] == 1


def test_rows_that_count_their_features_from_zero():
    Path("new.libsvm").write_text("1 0:1 1:2\n")
    run = ("run", "--data", stored(LIBSVM), "--nodes", 2, "--steps", 1, "--out", "out", "--overwrite")
    result_of(*run)
    assert "--index-base 0" in refusal("predict", "out", "new.libsvm")
    result_of(*run, "--index-base", 0)
    assert len(result_of("predict", "out", "new.libsvm")["prediction"]) == 1
