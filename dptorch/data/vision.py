"""torchvision's image data sets, downloaded as usual or read from a local folder."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dptorch._utils.limits import Limits
from dptorch.data.dataset import Dataset, hold_out
from dptorch.data.text import read_bytes
from dptorch.errors import InputError

VISION = {"mnist": "MNIST", "fashion_mnist": "FashionMNIST", "cifar10": "CIFAR10"}
"""The name of each data set's class in torchvision."""

# These are published constants, so that no record affects the scaling.
_MEAN_AND_STANDARD_DEVIATION = {"mnist": (0.1307, 0.3081), "fashion_mnist": (0.286, 0.353), "cifar10": (0.473, 0.252)}
_CLASSES = 10
_BRIGHTEST_PIXEL = 255
_IDX_OF_BYTES = b"\x00\x00\x08"  # the signature, which the number of dimensions follows
_IDX_FIELD_SIZE = 4  # bytes, of the signature with that number and of each dimension

Images = tuple[np.ndarray, np.ndarray]
"""Bytes of shape (images, channels, height, width), and a label for each image."""


def image_dataset(
    name: str,
    folder: str | None,
    test_fraction: float,
    seed: int,
    limits: Limits,
    prepare: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Dataset:
    """Return an image data set, with its test split.

    Args:
        name: One of ``VISION``.
        folder: Where its files are. If None, they are downloaded to ~/.cache/dptorch.
        test_fraction: The share that is held out if the folder has only one split.
        seed: The public seed that picks those images.
        limits: The limit on the files' size.
        prepare: A map from the images' bytes to features, in place of the usual scaling.
    """
    root = Path(folder or "~/.cache/dptorch").expanduser()
    if folder and not root.is_dir():
        raise InputError(f"There is no folder {folder}. Check data.path, or leave it out to download {name}.")
    splits = _idx_splits(root / VISION[name] / "raw", limits)
    if folder and not splits:
        splits = _idx_splits(root, limits)
    if not splits:
        splits = _torchvision_splits(name, root, download=folder is None)
    if len(splits) == 1:
        images, labels = splits[0]
        splits = [(images[rows], labels[rows]) for rows in hold_out(len(labels), test_fraction, seed) if len(rows)]

    def encoded(images: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = prepare(images) if prepare else scaled_pixels(name, images)
        return features, labels.astype(np.int64)

    features, targets = encoded(*splits[0])
    test = encoded(*splits[1]) if len(splits) > 1 else None
    test_count = len(test[1]) if test else 0
    note = f"{name}: {len(targets):,} images to train and {test_count:,} to test, from {root}"
    return Dataset(features, targets, test, list(map(str, range(_CLASSES))), notes=[note])


def scaled_pixels(name: str, images: np.ndarray) -> np.ndarray:
    """Return the images' bytes in float32, standardised by the published constants of the data set ``name``."""
    mean, standard_deviation = _MEAN_AND_STANDARD_DEVIATION[name]
    return (images.astype(np.float32) / _BRIGHTEST_PIXEL - mean) / standard_deviation


def _idx_splits(folder: Path, limits: Limits) -> list[Images]:
    """Return those of the training split and the test split whose IDX files the folder holds."""
    splits = []
    for split in ("train", "t10k"):
        image_file = _first_file(folder, f"{split}-images*")
        label_file = _first_file(folder, f"{split}-labels*")
        if image_file is None or label_file is None:
            continue
        images = read_idx(image_file, limits)
        labels = read_idx(label_file, limits)
        if images.ndim != 3 or labels.shape != images.shape[:1] or labels.max() >= _CLASSES:
            raise InputError(f"The {split} images and labels in {folder} do not belong together.")
        splits.append((images[:, None], labels))
    return splits


def _first_file(folder: Path, pattern: str) -> Path | None:
    return min((path for path in folder.glob(pattern) if path.is_file()), default=None)


def read_idx(path: str | Path, limits: Limits) -> np.ndarray:
    """Return the array of bytes in an IDX file, the format of MNIST."""
    content = read_bytes(path, limits)
    dimensions = 0
    if content.startswith(_IDX_OF_BYTES) and len(content) >= _IDX_FIELD_SIZE:
        dimensions = content[len(_IDX_OF_BYTES)]
    header_size = _IDX_FIELD_SIZE * (1 + dimensions)
    offsets = range(_IDX_FIELD_SIZE, header_size, _IDX_FIELD_SIZE)
    shape = [int.from_bytes(content[offset : offset + _IDX_FIELD_SIZE]) for offset in offsets]
    if not shape or not all(shape) or len(content) != header_size + math.prod(shape):
        raise InputError(f"{path} is not a whole IDX file of bytes. Copy or download it again.")
    return np.frombuffer(content, np.uint8, offset=header_size).reshape(shape)


def _torchvision_splits(name: str, root: Path, download: bool) -> list[Images]:
    """Return the training split and the test split as torchvision loads them."""
    from torchvision import datasets

    if root.name == "cifar-10-batches-py":  # torchvision looks for this folder inside its root
        root = root.parent
    try:
        splits = [getattr(datasets, VISION[name])(root, train, download=download) for train in (True, False)]
    except (RuntimeError, OSError) as error:
        raise InputError(
            f"Cannot {'download' if download else 'find'} {name} in {root}: {str(error).splitlines()[0]} Set "
            "data.path to a folder that holds its files."
        ) from error
    return [(_channels_first(np.asarray(split.data)), np.asarray(split.targets)) for split in splits]


def _channels_first(images: np.ndarray) -> np.ndarray:
    is_grey = images.ndim == 3
    return images[:, None] if is_grey else images.transpose(0, 3, 1, 2)
