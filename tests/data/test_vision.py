"""No test here reaches the internet: the download function is always replaced."""

import sys
from types import SimpleNamespace
from urllib.error import URLError

import numpy as np
import pytest

from tests.data.idx import write_mnist
from torchdec.data.vision import load_vision
from torchdec.network.transport import Transport


@pytest.fixture(autouse=True)
def downloads(monkeypatch):
    asked = []

    def offline(url, *args, **kwargs):
        asked.append(url)
        raise URLError("offline")

    for module in ("mnist", "cifar"):
        monkeypatch.setattr(f"torchvision.datasets.{module}.download_and_extract_archive", offline)
    return asked


def test_local_files_are_used_without_a_download(tmp_path, downloads):
    (images, labels), (_, test_labels) = write_mnist(tmp_path)
    features, targets, test_features, test_targets, shape = load_vision("mnist", tmp_path, Transport())
    assert (features.dtype, test_features.shape, shape, downloads) == (np.float32, (16, 784), (1, 28, 28), [])
    np.testing.assert_allclose(features, images.reshape(48, 784) / 255, rtol=1e-6)
    assert (targets.tolist(), test_targets.tolist()) == (labels.tolist(), test_labels.tolist())


def test_colour_images_come_channel_by_channel(tmp_path, monkeypatch):
    data = np.broadcast_to(np.uint8([0, 51, 255]), (2, 4, 5, 3))
    monkeypatch.setattr(
        "torchvision.datasets.CIFAR10", lambda *_, **__: SimpleNamespace(data=data, targets=[3, 4])
    )
    features, *_, shape = load_vision("CIFAR-10", tmp_path, Transport())
    assert shape == (3, 4, 5)
    np.testing.assert_allclose(features[1], np.repeat([0, 0.2, 1], 20))


@pytest.mark.parametrize("name", ["MNIST", "CIFAR10"])
def test_a_failed_download_names_the_folder_and_the_remedy(name, tmp_path, downloads):
    with pytest.raises(FileNotFoundError, match=r"offline.*--data-root") as caught:
        load_vision(name, tmp_path, Transport())
    assert downloads and str(tmp_path) in str(caught.value)


def test_a_cut_file_is_reported(tmp_path):
    write_mnist(tmp_path)
    file = tmp_path / "MNIST" / "raw" / "train-images-idx3-ubyte"
    file.write_bytes(file.read_bytes()[:1000])
    with pytest.raises(FileNotFoundError, match="missing or damaged"):
        load_vision("MNIST", tmp_path, Transport())


def test_an_unknown_name_and_a_missing_package(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="did you mean 'CIFAR10'"):
        load_vision("cfar10", tmp_path, Transport())
    monkeypatch.setitem(sys.modules, "torchvision.datasets", None)
    with pytest.raises(ModuleNotFoundError, match="pip install torchvision"):
        load_vision("MNIST", tmp_path, Transport())
