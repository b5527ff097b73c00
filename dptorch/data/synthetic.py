"""The D-ZOA paper's generator."""

import math

import numpy as np

from dptorch.data.dataset import Dataset, hold_out


def synthetic(
    records: int, features: int, *, trials: int = 1, seed: int = 0, classes: int = 0, test_fraction: float = 0.0
) -> Dataset:
    """New data for each trial. X is standard normal; each column is divided by its largest magnitude, and then
    each row by max(1, its norm). y = Xω + ψ, with ω ~ N(0, I) and ψ of variance 0.1. With ``classes``, the
    label is the largest of that many such responses."""
    drawn = [_trial(np.random.default_rng([seed, 4, t]), records, features, classes) for t in range(trials)]
    inputs, targets = (np.stack(side) for side in zip(*drawn, strict=True))
    dataset = Dataset(inputs, targets, labels=list(map(str, range(classes))), per_trial=True)
    if test_fraction:
        train, test = hold_out(records, test_fraction, seed)
        dataset.features, dataset.targets = inputs[:, train], targets[:, train]
        dataset.test = (inputs[:, test], targets[:, test]) if len(test) else None
    return dataset


def _trial(generator: np.random.Generator, records: int, features: int, classes: int) -> tuple[np.ndarray, ...]:
    inputs = generator.standard_normal((records, features))
    inputs /= np.maximum(inputs.max(0), -inputs.min(0))
    inputs /= np.sqrt(np.einsum("ij,ij->i", inputs, inputs)).clip(min=1)[:, None]
    responses = inputs @ generator.standard_normal((features, max(classes, 1)))
    responses += math.sqrt(0.1) * generator.standard_normal(responses.shape)
    return inputs, responses.argmax(1) if classes else responses[:, 0]
