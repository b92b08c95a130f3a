"""MNIST's files, with a few images made here."""

import struct
from pathlib import Path

import numpy as np


def write_mnist(root, train=48, test=16):
    """Returns the images and the labels of each split."""
    folder, generator, splits = Path(root, "MNIST", "raw"), np.random.default_rng(0), []
    folder.mkdir(parents=True)
    for prefix, rows in (("train", train), ("t10k", test)):
        images, labels = generator.integers(256, size=(rows, 28, 28)), np.arange(rows) % 10
        for name, values in (("images-idx3", images), ("labels-idx1", labels)):
            header = struct.pack(f">{1 + values.ndim}i", 0x800 + values.ndim, *values.shape)
            (folder / f"{prefix}-{name}-ubyte").write_bytes(header + values.astype(np.uint8).tobytes())
        splits.append((images, labels))
    return splits
