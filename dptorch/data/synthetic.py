"""Synthetic records from a linear model, as the D-ZOA paper generates them."""

import math

import numpy as np

from dptorch.data.dataset import Dataset, hold_out

_SYNTHETIC_STREAM = 4  # each use of the public seed has a random stream of its own
_NOISE_VARIANCE = 0.1  # the paper's


def synthetic(
    records: int, features: int, *, trials: int = 1, seed: int = 0, classes: int = 0, test_fraction: float = 0.0
) -> Dataset:
    """Return a data set with new records for each trial, whose features have the shape (trials, records, features).

    X is standard normal. Each column is divided by its largest magnitude, and then each row by max(1, its norm). The
    response is y = Xω + ψ, with ω ~ N(0, I) and ψ ~ N(0, 0.1 I). With ``classes``, the label says which of that many
    such responses is the largest.
    """
    generators = [np.random.default_rng([seed, _SYNTHETIC_STREAM, trial]) for trial in range(trials)]
    drawn = [_draw_trial(generator, records, features, classes) for generator in generators]
    inputs = np.stack([trial_inputs for trial_inputs, _ in drawn])
    targets = np.stack([trial_targets for _, trial_targets in drawn])
    dataset = Dataset(inputs, targets, labels=list(map(str, range(classes))), per_trial=True)
    if test_fraction:
        train_rows, test_rows = hold_out(records, test_fraction, seed)
        dataset.features = inputs[:, train_rows]
        dataset.targets = targets[:, train_rows]
        if len(test_rows):
            dataset.test = (inputs[:, test_rows], targets[:, test_rows])
    return dataset


def _draw_trial(
    generator: np.random.Generator, records: int, features: int, classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and the targets of one trial."""
    inputs = generator.standard_normal((records, features))
    inputs /= np.maximum(inputs.max(0), -inputs.min(0))
    row_norms = np.sqrt(np.einsum("ij,ij->i", inputs, inputs))
    inputs /= row_norms.clip(min=1)[:, None]
    responses = inputs @ generator.standard_normal((features, max(classes, 1)))
    responses += math.sqrt(_NOISE_VARIANCE) * generator.standard_normal(responses.shape)
    targets = responses.argmax(1) if classes else responses[:, 0]
    return inputs, targets
