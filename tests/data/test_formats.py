"""Archives, JSON, code pages, and what stands around a table in a file or a sheet."""

import gzip
import io
import json
import tarfile
import zipfile

import openpyxl
import pandas as pd
import pytest

from torchdec.data.readers import read_table
from torchdec.data.table import ReadOptions

NAMES = ["mass", "town", "age", "sold"]
ROWS = [[1.125 + i, ["Lund", "Oslo"][i % 2], 30 + i * i, ["no", "yes"][i > 2]] for i in range(8)]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, _, BODY = CSV.partition("\n")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", ReadOptions(**options))

    return read


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return buffer.getvalue()


def workbook(remarks=(), **others):
    book = openpyxl.Workbook()
    for title, rows in {"sales": [NAMES, *ROWS], **others}.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cell, value in dict(remarks).items():
        book["sales"][cell] = value
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


SAME = {
    "zip": (
        zipped({"d/t.csv": CSV, "d/README": "a", "d/t.names": "b", "__MACOSX/d/._t.csv": "c"}),
        "d/t.csv",
    ),
    "gzip in a zip": (zipped({"t.csv.gz": gzip.compress(CSV.encode())}), "archive"),
    "workbook in a zip": (zipped({"t.xlsx": workbook()}), "archive"),
    "tar": (tarred({"./t.csv": CSV, "./LICENSE": "a"}), "archive"),
    **{f"json {o}": (FRAME.to_json(orient=o), "") for o in ("records", "columns", "index", "split")},
    "json lines": (FRAME.to_json(orient="records", lines=True), ""),
    "json lists": (json.dumps(FRAME.to_dict("list")), ""),
    "json rows": (json.dumps([NAMES, *ROWS], indent=1), ""),
    "json wrapped": (json.dumps({"count": 8, "items": FRAME.to_dict("records")}), "'items'"),
    "units": (f"{HEADER}\nkg,,[years],\n{BODY}", "line 2, a row of units"),
    "units, cut short": (f"{HEADER}\n1/s,-,%\n{BODY}", "units"),
    "no units": (f"{HEADER}\n-,,-,\n{BODY}", "units"),
    "json in a fence": ("```json\n" + FRAME.to_json(orient="records", lines=True) + "```\n", ""),
    "count of rows": (CSV + "(8 rows)\n", "from line 10"),
    "source": (CSV + "\nSource: a survey, of ours, made up, today\nNotes,,,\n", "2 line(s) below"),
    "labelled footer": (CSV + "Exported:,2024,,\n", "below the table"),
    "R": (FRAME.to_csv(index_label=False, sep="\t"), "first column"),
    "R with names": (FRAME.rename("car {}".format).to_csv(index_label=False, sep=" "), "first column"),
    "title of three cells": ("Sales, all towns, May\n" + CSV, "title"),
    "remark beside": (workbook({"G4": "check this"}), "G4"),
    "remark next to a row": (workbook({"E4": "check this"}), "E4"),
    "remark by the header": (workbook({"G1": "draft"}), "G1"),
    "remarks below": (workbook({"H30": "by us", "A12": "Made up"}), "H30"),
    "sums beside": (workbook({"G3": "mean", "H3": 4.5}), "G3, H3"),
}


@pytest.mark.parametrize("kind", SAME)
def test_the_same_cells_as_the_clean_file(read, kind):
    content, note = SAME[kind]
    table = read(content)
    mass, town, age, sold = table.columns
    assert table.names == NAMES and note in "\n".join(table.notes)
    assert list(map(list, zip(mass.numbers, town.cells(), age.numbers, sold.cells(), strict=True))) == ROWS


@pytest.mark.parametrize("row", ["unknown,Oslo,unknown,no", ",Bonn,,", "n/a,Bonn,?,maybe", "<0.5,Bonn,,"])
def test_a_row_with_gaps_is_neither_units_nor_a_footer(read, row):
    assert read(f"{HEADER}\n{row}\n{BODY}").rows == read(f"{CSV}{row}\n").rows == 9


def test_a_sparse_column_with_a_name_stays(read):
    assert read(workbook({"E1": "flag", "E5": "x"})).names == [*NAMES, "flag"]


@pytest.mark.parametrize("sheet", ["Small", "3"])
def test_a_sheet_by_name_or_number(read, sheet):
    content = workbook(small=[["a", "b"], [1, 2]])
    assert "--sheet" in read(content).notes[0]
    assert read(content, sheet=sheet).names == ["a", "b"]
    with pytest.raises(ValueError, match="did you mean 'small'"):
        read(content, sheet="smal")


def test_a_row_past_the_end_of_a_sheet_is_refused(read):
    with zipfile.ZipFile(io.BytesIO(workbook({"A77": 1}))) as archive:
        files = {name: archive.read(name).replace(b'77"', b'2000000000"') for name in archive.namelist()}
    with pytest.raises(ValueError, match="below row 1,048,576"):
        read(zipped(files))


def test_records_may_nest_and_lack_keys(read):
    table = read('{"y": 1}\n{"at": {"x": 2.5}, "tags": [1], "y": null}')
    assert table.names == ["at.x", "tags", "y"]
    assert [column.cells() for column in table.columns[::2]] == [["", "2.5"], ["1", ""]]
    assert "lists" in table.columns[1].doubt


def test_leaf_names_who_holds_each_row(read):
    users = {
        "b": {"x": [[1, 2], [3, 4]], "y": [0, 1]},
        "a": {"x": [[5, 6]], "y": [1]},
        "c": {"x": [], "y": []},
    }
    table = read(json.dumps({"users": list(users), "user_data": users}))
    assert (table.matrix.tolist(), table.columns[0].numbers.tolist()) == ([[1, 2], [3, 4], [5, 6]], [0, 1, 1])
    assert table.holders.cells() == ["b", "b", "a"] and "1 user" in table.notes[0]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "Köln Gießen"),
        ("cp1252", "Besançon Sète Nîmes"),
        ("cp1252", "São Zürich Logroño Tromsø 5€ °C"),
        ("mac_roman", "Köln Zürich"),
        ("cp850", "Köln Zürich"),
        ("cp1250", "Łódź Gdańsk Kraków"),
        ("cp1250", "Plzeň Třebíč Děčín"),
        ("cp1254", "Muğla Eskişehir Çankırı"),  # noqa: RUF001
        ("cp1251", "Москва Казань Самара город"),
        ("koi8_r", "Москва Казань Самара город"),
        ("cp1253", "Αθήνα Θεσσαλονίκη Πάτρα ναι όχι"),  # noqa: RUF001
        ("cp932", "東京 大阪 名古屋 はい いいえ"),
    ],
)
def test_a_code_page_that_stands_out_is_read_with_a_note(read, encoding, words):
    table = read(("town,size\n" + "".join(f"{word},1\n" for word in words.split())).encode(encoding))
    assert table.columns[0].cells() == words.split() and encoding in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nда,1\nнет,2\n".encode("cp1251"), "'да,1' in cp1251.*--encoding"),  # noqa: RUF001
        ("a,b\nKöln,1\n".encode("mac_roman"), "'Köln,1' in mac_roman"),
        ("a,b\nKöln,1\n".encode() + "Zürich,2\n".encode("cp1252"), "--encoding"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), r"2 files \(a.csv, b.csv\)"),
        (zipped({"a.zip": zipped({"a.csv": CSV})}), "inside an archive"),
        (zipped({"a.csv": CSV})[:-9], "cannot be read as a zip"),
        ('{"a": 1}\n{"a": 2\n{"a": 3}', "cannot be read as JSON.*line 3"),
        ("[" * 100_000, "cannot be read as JSON"),
        ('{"train": [{"a": 1}], "test": [{"a": 2}]}', "several lists"),
        ('{"user_data": {"u": {"x": ["to be"], "y": ["o"]}}}', "of text"),
        ('{"user_data": {"u": {"x": [[1]], "y": []}}}', "user 'u'"),
        (CSV + "9.5,Oslo\n", "line 10 has 2 cell"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "binary",
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
