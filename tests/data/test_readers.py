import csv
import gzip
import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from tests.data.tables import load
from torchdec.common import limits
from torchdec.data.readers import read_table
from torchdec.data.table import ReadOptions

CLEAN = "size,town,price,sold\n1.5,Köln,1200,yes\n2.25,Oslo,90,no\n-3,Köln,,no\n4,Oslo,35000.5,yes\n"
FEATURES = [[1.5, 1200, 1, 0], [2.25, 90, 0, 1], [-3, 36290.5 / 3, 1, 0], [4, 35000.5, 0, 1]]
BODY = CLEAN.partition("\n")[2]
ARFF = (
    "% made up\n@RELATION r\n@attribute 'the size' REAL\n@attribute town {'Köln', Oslo}\n"
    "@attribute price numeric\n@attribute sold {no,yes}\n@data\n"
)
NUMBERS = st.floats(-1e9, 1e9) | st.integers(-5, 5).map(float)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


def written(write, *arguments, **options):
    write(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def parquet_file(columns):
    return written(lambda buffer: parquet.write_table(pyarrow.table(columns), buffer))


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "tabs, packed": gzip.compress(CLEAN.replace(",", "\t").encode("utf-16")),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("1200", "1.200")
    .replace("35000", "35.000"),
    "dressed numbers": CLEAN.replace("1200", '"$1,200"').replace("-3", "−3").replace("1.5", "150%"),
    "no header": BODY,
    "no header, decimal commas": BODY.replace(",", ";").replace(".", ","),
    "title": "Sales, all regions\n\n" + CLEAN,
    "padded title": "Sales,,,\nExported:,today,,\n,,,\n" + CLEAN,
    "title, no header": "Sales\n" + BODY,
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
    "spaces and case": CLEAN.replace(",", " , ").replace("Oslo , 90 , no", "OSLO , 90 , No."),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "joined files": CLEAN.replace("-3", "size,town,price,sold\n-3"),
    "arff": ARFF + BODY.replace(",,", ",?,").replace("Köln", "'Köln'"),
    "sparse arff": ARFF + "{0 1.5, 2 1200, 3 yes}\n{0 2.25,1 'Oslo',2 90}\n{0 -3,2 ?}\n4,Oslo,35000.5,yes",
    "xlsx": workbook(
        cover=[["Read me"]],
        sales=[
            ["Sales"],
            [],
            *csv.reader(CLEAN.splitlines()[:3]),
            [-3, "Köln", None, "no"],
            [4, "Oslo", 35000.5, "yes"],
        ],
    ),
    "parquet": parquet_file(
        {
            "size": [1.5, 2.25, -3, 4],
            "town": ["Köln", "Oslo"] * 2,
            "price": [1200, 90, None, 35000.5],
            "sold": [True, False, False, True],
        }
    ),
}


@pytest.mark.parametrize("kind", SAME_AS_CLEAN)
def test_the_same_result_as_the_clean_file(path, kind):
    data = load(path, SAME_AS_CLEAN[kind])
    assert_allclose(data.features, FEATURES, rtol=1e-15)
    assert data.targets.tolist() == [1, 0, 0, 1]
    assert ("skipped" in data.notes) == (
        kind in ("title", "padded title", "title, no header", "joined files", "xlsx")
    )


@pytest.mark.parametrize(
    ("content", "flag", "settings", "first"),
    [
        ("x;y\n1,234;0\n5,678;1\n", "--decimal", {"decimal": ","}, 1.234),
        ("x;y\n1.234;0\n5;1\n", "--decimal", {"decimal": ","}, 1234),
        ('x,y\n"1,234",0\n5,1\n', "--decimal", {"decimal": "."}, 1234),
        ("400,410.5,class\n1,2,0\n3,4,1\n", "--header", {"header": True}, 1),
        ("0,1,2\n5,7,0\n6,8,1\n", "--header", {"header": False}, 0),
        ("x!y\n3!0\n4!1\n", "--delimiter", {"delimiter": "!"}, 3),
        (CLEAN.replace("Köln", "рост").encode("cp1251"), "--encoding", {"encoding": "cp1251"}, 1.5),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(path, content, flag, settings, first):
    with pytest.raises(ValueError, match=flag):
        load(path, content)
    assert load(path, **settings).features[0, 0] == first


def test_a_comma_before_a_space_is_no_decimal_mark(path):
    assert load(path, "a, b, y\n1, 2, 0\n3, 4, 1\n").rules.schema.names == ["a", "b", "y"]


@settings(max_examples=100)
@given(
    st.data(),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_what_the_csv_module_writes_is_read_back(path, data, delimiter, decimal, quoting):
    word = st.text('abcé ,;|"\n', max_size=6).map("w{}w".format)
    rows = data.draw(st.lists(st.tuples(NUMBERS, word, NUMBERS), min_size=1, max_size=12))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
        writer.writerow(["first", "second", "third"])
        writer.writerows([str(a).replace(".", decimal), b, str(c).replace(".", decimal)] for a, b, c in rows)
    first, second, third = read_table(path, ReadOptions(decimal=decimal)).columns
    assert list(zip(first.finite_numbers(), second.cells(), third.finite_numbers(), strict=True)) == rows


@given(arrays(float, st.tuples(st.integers(1, 8), st.integers(1, 6)), elements=NUMBERS), st.booleans())
def test_matrices_are_read_back(path, matrix, zero_based):
    matrix[0, [0, -1]] = 1  # a LIBSVM file shows its width and base only by the indices that it uses
    y = np.arange(len(matrix)) + 0.5
    for content in (
        written(lambda buffer: dump_svmlight_file(matrix, y, buffer, zero_based=zero_based, comment="c")),
        written(np.savez_compressed, X=matrix, y=y),
        written(np.savez, **np.load(io.BytesIO(written(sparse.save_npz, sparse.csr_array(matrix)))), y=y),
        written(np.save, np.c_[matrix, y]),
    ):
        data = load(path, content, classify=False)
        assert_allclose(data.features, matrix, rtol=1e-15)
        assert_array_equal(data.targets, y)


@settings(max_examples=200)
@given(
    st.sampled_from(
        [*SAME_AS_CLEAN.values(), "+1 1:0.5 3:2\n-1 2:1\n", written(np.savez, X=np.eye(2), y=[0, 1])]
    ),
    st.data(),
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(path, content, data):
    content = content.encode() if isinstance(content, str) else content
    start = data.draw(st.integers(0, len(content)))
    patch = data.draw(st.binary(max_size=2) | st.text(',;"\n :{}#e-9', max_size=3).map(str.encode))
    try:
        features = load(
            path, content[:start] + patch + content[start + data.draw(st.sampled_from([0, 1, 9, 9999])) :]
        ).features
    except ValueError as error:
        assert any(word in str(error) for word in (path.name, "column", "target", "data")), error
    else:
        assert np.isfinite(features).all()


def test_libsvm_with_comments_words_for_labels_and_a_bare_label(path):
    data = load(path, "# made up\nspam 1:1 3:2e0 # first\n\nHam\t2:0,5 \r\nham\nham qid:3 1:1\n")
    assert data.features.tolist() == [[1, 0, 2], [0, 0.5, 0], [0, 0, 0], [1, 0, 0]]
    assert (data.targets.tolist(), data.rules.target.labels) == ([1, 0, 0, 0], ["ham", "spam"])


def test_arrays_of_images_come_channel_by_channel(path):
    images = np.broadcast_to(np.uint8([1, 2, 3]), (2, 4, 5, 3))
    data = load(path, written(np.savez, images=images, kind=["cat", "dog"], ids=[7, 8]), target="kind")
    assert data.rules.image_shape == (3, 4, 5) and "not ids" in data.notes
    assert data.features[0].tolist() == [1] * 20 + [2] * 20 + [3] * 20


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        (CLEAN.replace("Oslo,90,", "90,"), "line 3 has 3 cell"),
        (BODY.replace("Köln,1200,", ""), "line 1 has 2 cell"),
        ("\n\n" + CLEAN.replace("90", "90,1"), "line 5 has 5 cell"),
        (CLEAN.replace("90,no", '90,"no'), "line 3 has a quote"),
        (CLEAN.replace("2.25", "-inf"), "line 3 has '-inf' in column 'size', which is not finite"),
        (CLEAN.replace("2.25", "1e200"), "too large"),
        (ARFF + BODY.replace("2.25", "x"), "line 9 has 'x'"),
        (ARFF + "{9 1}", "line 8 has '9 1'"),
        (ARFF.replace("REAL", "relational"), "line 3"),
        ("1 1:1\n0 2:1\n1 2:1 7\n", "line 3 has '7'"),
        ("1 1:1\n\n0 2:1 1:1\n", "line 3 has indices that do not ascend"),
        ("1 1:1\n0 2:nan\n", "line 2 holds NaN"),
        ("1 1:1\n2:1\n", "line 2 has '' in column 'label'"),
        ("1 1:1\n1,2 2:1\n", "line 2 has the label '1,2'"),
        (f"1 1:1\n0 {10**12}:1\n", "line 2 has the index 1000000000000, above the limit"),
        (f"1 1:1\n0 {10**9}:1\n", "line 2 has the index 1000000000, above the limit"),
        (written(np.savez, X=[[1], [np.nan]], y=[0, 1]), "row 2 holds NaN"),
        (written(np.savez, X=np.eye(2), y=[0, np.nan]), "row 2 has 'nan'"),
        (written(np.savez, X=np.eye(2), y=[0, 1, 1]), "2 rows and targets of shape"),
        (written(np.savez, a=np.eye(2), b=np.eye(2)), "call the features X"),
        (
            written(np.savez, format="csr", shape=[1, 2], data=[1.0], indices=[9], indptr=[0, 1]),
            "sparse matrix",
        ),
        (written(sparse.save_npz, sparse.csr_array((2, 10**12))), "above the limit"),
        (b"\0\0\x08\x03" + b"\xff" * 20, "an idx file"),
        (parquet_file({"x": [[1], [2]], "y": [0, 1]}), "lists or records in column 'x'"),
        ("<html>", "a web page"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "binary",
)
def test_a_bad_file_is_refused_with_its_line(path, content, message):
    with pytest.raises(ValueError, match=message):
        load(path, content)


def test_nothing_is_unpickled(path, tmp_path):
    class Creates:
        def __reduce__(self):
            return open, (str(tmp_path / "created"), "w")

    objects = np.array([Creates(), Creates()])
    for content in (
        pickle.dumps(Creates()),
        written(np.savez, X=np.eye(2), y=objects),
        written(np.save, objects),
    ):
        with pytest.raises(ValueError, match="pickle"):
            load(path, content)
    assert not (tmp_path / "created").exists()


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_archives_are_measured_before_they_are_unpacked(path, monkeypatch, kind):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ValueError, match=r"unpacks to .* above the limit of 100"):
        load(path, SAME_AS_CLEAN[kind])
