import gzip

import numpy as np
import pytest
from PIL import Image

from torchdec.data.histograms import Layout, read_histograms, read_matrix
from torchdec.data.table import ReadOptions

ROWS = [[0.5, 1.25, 0.0], [2.0, 0.0, 7.5]]
PIXELS = np.array([[0, 51, 255], [102, 0, 0]], np.uint8)


def read(tmp_path, content, name="h.csv", **layout):
    path = tmp_path / name
    if isinstance(content, np.ndarray):
        np.save(path, content)
    elif isinstance(content, Image.Image):
        content.save(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_histograms([path], Layout(**layout))


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        ("0.5,1.25,0\n2,0,7.5", {}),
        ("0.5,1.25,0\r\n\r\n2,0,7.5\r\n".encode("utf-16"), {}),
        ("\ufeffSurvey of 2020\n\nlow;mid;high\n0,5;1,25;0\n;;\n2;0;7,5\n", {}),
        (gzip.compress(b"0.5 1.25 0\n2   0 7.5\n", mtime=0), {}),
        (
            "town,a,b,c\nKöln,0.5,1.25,0\nBonn,2,0,7.5".encode("cp1252"),
            {"table": ReadOptions(encoding="cp1252")},
        ),
        (",a,b,c\n0,0.5,1.25,0\n1,2,0,7.5", {}),
        ("Bin,x,y\n1,0.5,2\n2,1.25,0\n3,0,7.5", {"in_columns": True, "ignore": ["bin"]}),
    ],
    ids=["clean", "utf-16", "title and decimal commas", "packed blanks", "labels", "index", "columns"],
)
def test_tables_as_people_have_them(tmp_path, content, layout):
    assert read(tmp_path, content, **layout).values.tolist() == ROWS


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("shop_id,a,b,c\n7,0.5,1.25,0\n9,2,0,7.5", "'shop_id'"),
        ("Year,a,b,c\n2001,0.5,1.25,0\n2011,2,0,7.5", "'Year'"),
        ("town,a,b,c,Total\nx,0.5,1.25,0,2\ny,2,0,7.5,10", "'Total'"),
        ("town,alle,a,b,c\nx,1.75,0.5,1.25,0\ny,9.5,2,0,7.5", "'alle'"),
        ("town,a,b,c\nx,0.5,1.25,0\ny,2,0,7.5\nTotal,2.5,1.25,7.5", "totals"),
        ("town,a,b,c,remark,gap\nx,0.5,1.25,0,,\ny,2,0,7.5,seen,", "'remark'"),
        ("town,1990,2000,2020\nx,0.5,1.25,0\ny,2,0,7.5", "'town'"),
        ("bin,x,y\n1,0.5,2\n2,1.25,0\n3,0,7.5", "each column"),
    ],
)
def test_what_is_no_mass_is_left_out_with_a_note(tmp_path, content, note):
    found = read(tmp_path, content)
    assert found.values.tolist() == ROWS and note in "".join(found.notes)


def test_what_only_looks_like_ids_or_totals_stays(tmp_path):
    assert read(tmp_path, "bin 1,bin 2,bin 3\n1,1,2\n2,3,5\n3,0,3").values.shape == (3, 3)
    (tmp_path / "cost.csv").write_text("a,b\n" + "".join(f"{i},{4 - i}\n" for i in range(5)))
    assert read_matrix(tmp_path / "cost.csv", ReadOptions()).shape == (5, 2)


def test_rising_numbers_may_name_the_bins(tmp_path):
    content = "10,20,30,40,50\n3,1,0,0,9\n0,0,5,1,1\n"
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(tmp_path, content)
    assert read(tmp_path, content, table=ReadOptions(header=True)).bins == ["10", "20", "30", "40", "50"]
    assert len(read(tmp_path, content, table=ReadOptions(header=False)).values) == 3


def test_files_are_paired_by_the_names_of_their_bins(tmp_path):
    (tmp_path / "1.csv").write_text("a,b,c\n0.5,1.25,0\n")
    (tmp_path / "2.csv").write_text("c,a,b\n7.5,2,0\n")
    assert read_histograms([tmp_path], Layout()).values.tolist() == ROWS


@pytest.mark.parametrize(
    ("given", "layout", "expected"),
    [
        ((6,), {}, (1, 6)),
        ((6, 1), {}, (1, 6)),
        ((2, 6), {}, (2, 6)),
        ((2, 6), {"shape": (2, 6)}, (1, 2, 6)),
        ((4, 6), {"shape": (2, 3)}, (4, 2, 3)),
        ((4, 2, 3), {}, (4, 2, 3)),
        ((2, 2, 3, 2), {}, (2, 2, 3, 2)),
    ],
)
def test_arrays(tmp_path, given, layout, expected):
    array = np.arange(1, 1 + np.prod(given)).reshape(given)
    assert np.array_equal(read(tmp_path, array, "h.npy", **layout).values, array.reshape(expected))


@pytest.mark.parametrize(
    ("image", "layout"),
    [
        (Image.fromarray(PIXELS), {}),
        (Image.fromarray(PIXELS).convert("RGB"), {}),
        (Image.fromarray(PIXELS).convert("P"), {}),
        (Image.fromarray(PIXELS.astype(np.uint16) * 257), {}),
        (Image.fromarray(255 - PIXELS), {"invert": True}),
        (Image.fromarray(np.stack([0 * PIXELS, PIXELS], 2)), {"invert": True}),
        (Image.fromarray(PIXELS.repeat(3, 0).repeat(2, 1)), {"shape": (2, 3)}),
    ],
    ids=["grey", "colour", "palette", "16 bits", "dark", "transparent", "resized"],
)
def test_images(tmp_path, image, layout):
    np.testing.assert_allclose(read(tmp_path, image, "a.PNG", **layout).values, [PIXELS / 255], atol=1e-7)


def test_a_folder_is_read_in_natural_order_and_says_what_it_skips(tmp_path):
    for number in (10, 2):
        Image.fromarray(np.full((2, 2), 240 + number, np.uint8)).save(tmp_path / f"{number}.png")
    (tmp_path / "README.md").touch()
    (tmp_path / "._2.png").touch()
    found = read_histograms([tmp_path], Layout())
    assert (found.values[:, 0, 0] * 255).round().tolist() == [242, 250]
    assert "README.md" in found.notes[0]
    assert "--invert" in found.notes[1]


def test_mnist(real_data):
    found = read_histograms([real_data / "mnist" / "t10k-images-idx3-ubyte.gz"], Layout())
    assert found.values.shape == (10_000, 28, 28)


@pytest.mark.parametrize(
    ("content", "name", "layout", "message"),
    [
        ("1,2\n3,-4\n", "h.csv", {}, "line 2 has a negative"),
        ("1,2\n\n0,0\n", "h.csv", {}, "line 3 is all zero"),
        ("1,2,3\n4,,6\n7,8,9\n", "h.csv", {}, "line 2 has '' .* write 0"),
        ("1,2,3\n4,x,6\n7,8,9\n", "h.csv", {}, "line 2 has 'x'"),
        ("1,2,3\n4,5,6\n7,8\n", "h.csv", {}, "line 3 has 2 cell"),
        ("1,2,3\n4,5,6\n", "h.csv", {"shape": (2, 2)}, "change --shape"),
        ("1,2,3\n4,5,6\n", "h.csv", {"invert": True}, "for images"),
        ("not a picture", "h.png", {}, "cannot be read as an image"),
        (Image.new("L", (2, 2)), "h.png", {}, "all zero.*--invert"),
        (Image.new("L", (2, 2)), "h.png", {"shape": (10**6, 10**6)}, "smaller --shape"),
        (np.array([{}, {}]), "h.npy", {}, "never unpickled"),
        (np.array([1j]), "h.npy", {}, "real numbers"),
        (np.array([[1, np.nan]]), "h.npy", {}, "row 1 has an infinite or missing"),
    ],
)
def test_refusals(tmp_path, content, name, layout, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, name, **layout)


def test_mismatched_shapes_name_both_files(tmp_path):
    Image.new("L", (2, 2), 9).save(tmp_path / "a.png")
    Image.new("L", (3, 2), 9).save(tmp_path / "b.png")
    with pytest.raises(ValueError, match=r"b.png has .* \(2, 3\) and .*a.png of shape \(2, 2\)"):
        read_histograms([tmp_path], Layout())
