"""A linear model's coefficients by name. ``matrix`` has a row for each output, which ends with any intercept."""

from pathlib import Path

import numpy as np

from dptorch.data.dataset import Dataset
from dptorch.data.text import write_csv
from dptorch.problems.linear.inference import Fit

_STATISTICS = ("std_error", "ci_low", "ci_high", "p_value")


def coordinate_names(dataset: Dataset, outputs: int, intercept: bool) -> list[str]:
    prefixes = [f"{label}:" for label in dataset.labels] if outputs > 1 else [""]
    names = dataset.names + ["intercept"] * intercept
    return [prefix + name for prefix in prefixes for name in names]


def order_of_preference(dataset: Dataset, outputs: int, intercept: bool) -> list[int]:
    """Of redundant coordinates the last are dropped: each category's first level, and the first class."""
    sizes = [len(c.features) for c in dataset.schema.columns] if dataset.schema else [1] * len(dataset.names)
    starts = np.cumsum([0, *sizes]).tolist()
    order = [starts[-1]] * intercept
    for start, size in zip(starts, sizes, strict=False):
        order += np.roll(np.arange(start, start + size), -1).tolist()
    return [output * len(order) + position for output in np.roll(np.arange(outputs), -1).tolist() for position in order]


def write_coefficients(folder: Path, dataset: Dataset, matrix: np.ndarray, fit: Fit | None) -> None:
    """solution.csv on the scaled features, and coefficients.csv in the file's own units."""
    _write(folder / "solution.csv", dataset, matrix)
    if dataset.schema is None:
        return
    centers, scales = dataset.schema.affine()
    width = matrix.shape[1]
    statistics = None
    if fit is not None:
        transform = np.kron(np.eye(len(matrix)), _in_units(np.eye(width), centers, scales).T)
        statistics = fit.statistics(transform)
    _write(folder / "coefficients.csv", dataset, _in_units(matrix, centers, scales), statistics)


def _in_units(matrix: np.ndarray, centers: np.ndarray, scales: np.ndarray) -> np.ndarray:
    weights, intercepts = matrix[:, : len(scales)] / scales, matrix[:, len(scales) :]
    if not intercepts.size and not centers.any():
        return weights
    return np.column_stack([weights, intercepts.sum(1) - weights @ centers])


def _write(path: Path, dataset: Dataset, matrix: np.ndarray, statistics: np.ndarray | None = None) -> None:
    """The intercepts come last. A coefficient that is fixed at 0 has no statistics."""
    features, (outputs, width) = len(dataset.names), matrix.shape
    names, values = coordinate_names(dataset, outputs, width > features), matrix.ravel().tolist()
    rows = [[name, value] for name, value in zip(names, values, strict=True)]
    for row, found in zip(rows, [] if statistics is None else statistics.tolist(), strict=False):
        row += found if found[0] > 0 else [None] * len(found)
    order = sorted(range(len(rows)), key=lambda position: position % width == features)
    write_csv(path, ("name", "value", *(() if statistics is None else _STATISTICS)), (rows[k] for k in order))
