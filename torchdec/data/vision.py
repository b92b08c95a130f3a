"""torchvision's image classification sets, from a local folder or downloaded."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torchdec.common.checks import import_extra, suggestion
from torchdec.data.preparing import open_in_turns
from torchdec.network.transport import Transport

NAMES = ("MNIST", "FashionMNIST", "KMNIST", "CIFAR10", "CIFAR100")

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, tuple[int, int, int]]


def known_name(name: str) -> str | None:
    key = name.lower().replace("-", "").replace("_", "")
    return next((known for known in NAMES if known.lower() == key), None)


def load_vision(name: str, root: str | os.PathLike[str], transport: Transport) -> Arrays:
    """Training features and targets, test features and targets, and a row's (channels, height, width).

    Features are flat float32 rows in [0, 1]. Files in `root` are used without any download; missing ones
    are fetched by one process per host, while the others wait. Every rank must call this.

    Args:
        name: "MNIST", "FashionMNIST", "KMNIST", "CIFAR10" or "CIFAR100".
        root: the folder that holds torchvision's files, or is to receive them.
        transport: `net.transport`, through which the processes take turns.
    """
    if not (known := known_name(name)):
        raise ValueError(f"unknown torchvision data set {name!r}: {suggestion(name, NAMES)}")
    kind = getattr(import_extra("torchvision.datasets", "vision", f"the data set {name}"), known)
    splits = open_in_turns(lambda folder: _open(kind, folder), root, transport)
    (train, train_targets), (test, test_targets) = map(_arrays, splits)
    return _flat(train), train_targets, _flat(test), test_targets, train.shape[1:]


def _open(kind: Any, folder: Path) -> list[Any]:
    """The training and the test split. torchvision downloads only what the folder lacks."""
    try:
        return [kind(str(folder), train=train, download=True) for train in (True, False)]
    except (RuntimeError, OSError, AssertionError, EOFError) as error:
        reason = " ".join(str(error).split())[:200]
        raise FileNotFoundError(
            f"{kind.__name__} is missing or damaged in {folder} and could not be downloaded ({reason}): "
            "copy torchvision's files there, or name the folder that has them with --data-root"
        ) from error


def _arrays(split: Any) -> tuple[np.ndarray, np.ndarray]:
    """Images as (rows, channels, height, width) bytes, and their classes."""
    images = np.asarray(split.data)
    images = images[:, None] if images.ndim == 3 else images.transpose(0, 3, 1, 2)
    return images, np.asarray(split.targets, dtype=np.int64)


def _flat(images: np.ndarray) -> np.ndarray:
    return np.divide(images.reshape(len(images), -1), 255, dtype=np.float32)
