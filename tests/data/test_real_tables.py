"""Published files load with their known sizes."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_digits

from tests.data.tables import load
from torchdec.data.readers.arrays import read_digits


@pytest.mark.parametrize(
    ("name", "settings", "shape", "classes"),
    [
        ("a9a", {}, (32561, 123), {-1: 24720, 1: 7841}),
        ("a9a.t", {}, (16281, 123), {-1: 12435, 1: 3846}),
        ("a1a", {}, (1605, 119), {-1: 1210, 1: 395}),
        ("mushrooms", {}, (8124, 112), {1: 3916, 2: 4208}),
        ("heart_scale", {}, (270, 13), {-1: 150, 1: 120}),
        ("dna.scale", {}, (2000, 180), {1: 464, 2: 485, 3: 1051}),
        ("winequality-red.csv", {}, (1599, 11), {3: 10, 4: 53, 5: 681, 6: 638, 7: 199, 8: 18}),
        ("breast-cancer-wisconsin.data", {"ignore": ["1"]}, (699, 9), {2: 458, 4: 241}),
    ],
)
def test_real_classification_tables(real_data, name, settings, shape, classes):
    data = load(real_data / "tables" / name, **settings)
    assert data.features.shape == shape
    assert dict(zip(data.rules.target.labels, np.bincount(data.targets), strict=True)) == classes
    assert ("#7 (16)" in data.notes) == name.startswith("breast")


@pytest.mark.parametrize(
    ("name", "shape", "span", "said"),
    [
        ("housing_scale", (506, 13), (5, 50), "indices start at 1"),
        ("abalone.csv", (4177, 7 + 3), (1, 29), "one-hot encoded: #1 (3)"),
        ("autompg.arff", (398, 4 + 5 + 13 + 3), (9, 46.6), "horsepower (6)"),
    ],
)
def test_real_regression_tables(real_data, name, shape, span, said):
    data = load(real_data / "tables" / name, classify=False)
    assert (data.features.shape, (data.targets.min(), data.targets.max())) == (shape, span)
    assert said in data.notes


def test_real_mnist(real_data, tmp_path):
    images = real_data / "mnist" / "t10k-images-idx3-ubyte.gz"
    data = load(images)
    counts = np.bincount(data.targets)
    assert (data.features.shape, data.rules.image_shape) == ((10_000, 784), (1, 28, 28))
    assert (counts.min(), counts.max(), data.features.max()) == (892, 1135, 1)
    assert round((data.features == 0).mean(), 2) == 0.81
    with pytest.raises(ValueError, match="its file of labels"):
        load(tmp_path / images.name, images.read_bytes())


def test_digits_are_scikit_learn_s():
    table, (pixels, digits) = read_digits(), load_digits(return_X_y=True)
    assert_array_equal(table.matrix, pixels)
    assert_array_equal(table.columns[0].numbers, digits)
