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
# Published constants, so that no record shapes the scaling.
_MEAN_AND_DEVIATION = {"mnist": (0.1307, 0.3081), "fashion_mnist": (0.286, 0.353), "cifar10": (0.473, 0.252)}

Images = tuple[np.ndarray, np.ndarray]


def image_dataset(
    name: str,
    folder: str | None,
    test_fraction: float,
    seed: int,
    limits: Limits,
    prepare: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Dataset:
    """With no ``folder``, download to ~/.cache/dptorch. A folder with one split is divided by ``test_fraction``.

    ``prepare`` maps the images' bytes to features, in place of the usual scaling.
    """
    root = Path(folder or "~/.cache/dptorch").expanduser()
    if folder and not root.is_dir():
        raise InputError(f"There is no folder {folder}. Check data.path, or leave it out to download {name}.")
    splits = _idx_splits(root / VISION[name] / "raw", limits) or (_idx_splits(root, limits) if folder else [])
    splits = splits or _torchvision_splits(name, root, download=folder is None)
    if len(splits) == 1:
        images, labels = splits[0]
        splits = [(images[rows], labels[rows]) for rows in hold_out(len(labels), test_fraction, seed) if len(rows)]
    train, *test = [
        (prepare(images) if prepare else scaled_pixels(name, images), labels.astype(np.int64))
        for images, labels in splits
    ]
    note = f"{name}: {len(train[1]):,} images to train and {len(test[0][1]) if test else 0:,} to test, from {root}"
    return Dataset(*train, test[0] if test else None, list(map(str, range(10))), notes=[note])


def scaled_pixels(name: str, images: np.ndarray) -> np.ndarray:
    mean, deviation = _MEAN_AND_DEVIATION[name]
    return (images.astype(np.float32) / 255 - mean) / deviation


def _idx_splits(folder: Path, limits: Limits) -> list[Images]:
    splits = []
    for split in ("train", "t10k"):
        found = [[p for p in sorted(folder.glob(f"{split}-{kind}*")) if p.is_file()] for kind in ("images", "labels")]
        if all(found):
            images, labels = (read_idx(paths[0], limits) for paths in found)
            if images.ndim != 3 or labels.shape != images.shape[:1] or labels.max() > 9:
                raise InputError(f"The {split} images and labels in {folder} do not belong together.")
            splits.append((images[:, None], labels))
    return splits


def read_idx(path: str | Path, limits: Limits) -> np.ndarray:
    content = read_bytes(path, limits)
    start = 4 + 4 * content[3] if content[:3] == b"\x00\x00\x08" and len(content) > 3 else 0
    shape = [int.from_bytes(content[at : at + 4]) for at in range(4, start, 4)]
    if not shape or len(content) != start + math.prod(shape) or not all(shape):
        raise InputError(f"{path} is not a whole IDX file of bytes. Copy or download it again.")
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape)


def _torchvision_splits(name: str, root: Path, download: bool) -> list[Images]:
    from torchvision import datasets

    root = root.parent if root.name == "cifar-10-batches-py" else root
    try:
        parts = [getattr(datasets, VISION[name])(root, train, download=download) for train in (True, False)]
    except (RuntimeError, OSError) as error:
        raise InputError(
            f"Cannot {'download' if download else 'find'} {name} in {root}: {str(error).splitlines()[0]} Set "
            "data.path to a folder that holds its files."
        ) from error
    arrays = [(np.asarray(part.data), np.asarray(part.targets)) for part in parts]
    return [(x[:, None] if x.ndim == 3 else x.transpose(0, 3, 1, 2), y) for x, y in arrays]
