import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from tests.data.tables import load
from tests.ranks import ROOT
from torchdec.common import limits
from torchdec.data.readers import read_table
from torchdec.data.table import ReadOptions

PATIENTS, MESSAGES = ROOT / "data" / "patients.csv", ROOT / "data" / "messages.libsvm"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def apply(data, path, content):
    path.write_text(content)
    table, notes = read_table(path, data.rules.expecting(ReadOptions())), []
    features = data.rules.features(table, notes)
    targets = data.rules.targets(table, notes).tolist() if data.rules.has_targets(table) else None
    return (features.toarray() if sparse.issparse(features) else features).tolist(), targets, "\n".join(notes)


def test_filling_scaling_and_one_hot_encoding_are_scikit_learn_s():
    cells = np.loadtxt(PATIENTS, str, delimiter=",", skiprows=1)
    numbers = SimpleImputer().fit_transform(np.where(cells[:, 1:4] == "", "nan", cells[:, 1:4]).astype(float))
    hot = OneHotEncoder().fit_transform(cells[:, [0, 4, 5]]).toarray()
    data = load(PATIENTS, scale=None)
    assert_allclose(data.features, np.c_[StandardScaler().fit_transform(numbers), hot], atol=1e-12)
    assert data.targets.tolist() == (cells[:, 6] == "yes").tolist()
    gaps = (cells == "").sum(axis=0)
    for said in (
        f"bmi ({gaps[3]})",
        f"{gaps[4]} missing cell(s) of smoker",
        "hospital (4)",
        "no, yes",
        "scaled 3",
    ):
        assert said in data.notes


def test_sparse_data_is_scaled_only_on_request_and_stays_sparse():
    matrix = load_svmlight_file(MESSAGES)[0]
    assert_allclose(load(MESSAGES, scale=None).features, matrix.toarray())
    data = load(MESSAGES, scale="standard")
    assert_allclose(data.features, StandardScaler(with_mean=False).fit_transform(matrix).toarray())
    assert data.rules.features(read_table(MESSAGES), [], constant=True).nnz == matrix.nnz + 200


def test_dense_matrices_are_scaled_by_feature_and_images_as_a_whole(tmp_path):
    x = np.random.default_rng(0).integers(256, size=(6, 2, 3), dtype=np.uint8)
    np.savez(tmp_path / "flat.npz", X=x.reshape(6, 6), y=[0, 1] * 3)
    np.savez(tmp_path / "images.npz", X=x, y=[0, 1] * 3)
    flat, images = (load(tmp_path / name, scale=None).features for name in ("flat.npz", "images.npz"))
    assert_allclose(flat, StandardScaler().fit_transform(x.reshape(6, 6)), atol=1e-12)
    assert_allclose(images, (x.reshape(6, 6) - x.mean()) / x.std(), atol=1e-6)


def test_a_constant_column_does_not_become_noise(path):
    assert abs(load(path, "x,y\n0.1,0\n0.1,1\n0.1,1\n", scale=None).features).max() < 1e-15


def test_many_categories_stay_sparse(path):
    data = load(path, "id,x,y\n" + "".join(f"p{i},{i},{i % 2}\n" for i in range(500)), categorical=["id"])
    assert data.rules.features(read_table(path), []).nnz < 1001
    assert "consider --ignore" in data.notes


@pytest.mark.parametrize(
    ("cells", "labels", "classes"),
    [
        ("+1|-1|1.0|1", [-1, 1], [1, 0, 1, 1]),
        ("10|2|2|10", [2, 10], [1, 0, 0, 1]),
        ("Yes|no| YES |Yes", ["no", "Yes"], [1, 0, 1, 1]),
        (">50K|<=50K|>50K.|>50K", ["<=50K", ">50K"], [1, 0, 1, 1]),
        ("none|mild|none|None", ["mild", "none"], [1, 0, 1, 1]),
        ("0|1|2+|2+", [0, 1, "2+"], [0, 1, 2, 2]),
    ],
)
def test_labels_of_any_spelling(path, cells, labels, classes):
    data = load(path, "x,y\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells.split("|"))))
    assert (data.rules.target.labels, data.targets.tolist()) == (labels, classes)


def test_columns_are_named_loosely_or_by_number(path):
    data = load(path, "Sample ID,Is_Sick,x,x\n1,a,5,7\n2,b,6,8\n", target=" is sick", ignore=["1"])
    assert (data.features.tolist(), data.rules.target.labels) == ([[5, 7], [6, 8]], ["a", "b"])


def test_a_further_file_is_encoded_by_training_s_rules(path):
    data = load(path, "id,x,town,y\n1,2,Oslo,no\n2,6,Rome,yes\n", scale=None, ignore=["id"])
    expected = [[2, 0, 1], [0, 0, 0]]
    features, targets, notes = apply(data, path, "Y;extra; TOWN;X\nYES;?;rome;8,0\nno;?;Bern;\n")
    assert (features, targets) == (expected, [1, 0])
    assert "line 3 has 'Bern'" in notes and "training mean: x (1)" in notes
    assert apply(data, path, "7,8,Rome\n8,,Bern\n")[:2] == (expected, None)
    assert apply(data, path, "8,Rome\n")[:2] == (expected[:1], None)
    for content, message in (
        ("x,y\n1,no\n", "lacks the column.* town"),
        ("1,2,Oslo,no,5\n", "5 columns where the training data has 4"),
        ("x,town\nlow,Oslo\n", "line 2 has 'low'"),
        ("x,town,y\n1,Oslo,0\n", "classes are no, yes"),
        ("1 1:1\n", "holds a matrix"),
    ):
        with pytest.raises(ValueError, match=message):
            apply(data, path, content)


def test_a_further_libsvm_file_keeps_training_s_width_and_base(path):
    data = load(path, "1 1:1 3:1\n2 2:1\n")
    assert apply(data, path, "2 2:5\n")[:2] == ([[0, 5, 0]], [1])
    assert apply(data, path, "4,5,6,1\n")[:2] == ([[4, 5, 6]], [0])
    features, targets, notes = apply(data, path, "3:5 9:1\n")
    assert (features, targets) == ([[0, 0, 5]], None) and "left out 1 value" in notes
    with pytest.raises(ValueError, match="line 2 has the index 0"):
        apply(data, path, "1 1:1\n1 0:1\n")


def test_the_width_and_the_base_can_be_given(path):
    assert load(path, "1 1:1\n2 2:1\n", index_base=0, features=4).features.tolist() == [
        [0, 1, 0, 0],
        [0, 0, 1, 0],
    ]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("x,y\n1,a\n2,\n3,b\n", {}, "line 3 has '' in column 'y'"),
        ("x,y\n1,1\n2,?\n3,0\n", {"classify": False}, "line 3 has '.' in column 'y'"),
        ("x,y\n1,1\n2,inf\n3,0\n", {}, "line 3 has 'inf'"),
        ("x,z,y\n1,,0\n2,NA,1\n", {"rules": 1}, "'z' has no values.*--ignore"),
        ("z,y\n,0\nNA,1\n", {}, r"no column to learn from: z \(empty\)"),
        ("x,y\n1,a\n2,A\n", {}, "always 'A'.*two classes"),
        ("x,y\n1,0.5\n2,1.7\n3,2.1\n", {}, "--model ridge"),
        ("x,y\n" + "".join(f"1,{i}\n" for i in range(50)), {}, "--model ridge"),
        ("x,y\n1,a\n2,b\n", {"classify": False}, "--model logistic"),
        ("x,price\n1,0\n2,1\n", {"target": "prize"}, "did you mean 'price'"),
        ("1,0\n2,1\n", {"target": "y"}, "a number from 1 to 2"),
        ("x,y\n1,0\n2,1\n", {"ignore": ["x"]}, "no column for features"),
        ("x,y\n1,0\n2,1\n", {"ignore": ["y"], "target": "y"}, "both"),
        ("x,y\n1,0\n2,1\n", {"features": 3}, "describe LIBSVM"),
        ("1 1:1\n0 3:1\n", {"features": 2}, "the data has 3"),
        ("1 1:1\n0 3:1\n", {"features": 10**12}, "above the limit"),
        ("1 1:1\n0 3:1\n", {"ignore": ["1"]}, "no columns to name"),
    ],
)
def test_data_that_cannot_be_learned_from_is_refused(path, content, settings, message):
    with pytest.raises(ValueError, match=message):
        load(path, content, **settings)


@pytest.mark.parametrize("limit", ["CATEGORIES", "CLASSES"])
def test_limits_on_categories_and_classes(path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ValueError, match=f"3 {limit.lower()}, above the limit of 2"):
        load(path, "x,k,y\n1,a,a\n2,b,b\n3,c,c\n")
