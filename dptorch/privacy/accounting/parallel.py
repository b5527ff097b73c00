"""This module applies parallel composition, under which a record is charged only for the releases that read it."""

import math

from dptorch.privacy.accounting.accountants import Releases, tight_epsilon
from dptorch.privacy.accounting.calibration import calibrate
from dptorch.privacy.accounting.events import Gaussian

_ROOM_FOR_ROUNDING = 1 + 1e-9


def _exact_multiplier(releases: Releases) -> float | None:
    """Return the noise multiplier of the single Gaussian release that equals the composition of ``releases``.

    Return None if any of them is subsampled or is not Gaussian.
    """
    precision = 0.0
    for event, count in releases.items():
        if not isinstance(event, Gaussian) or event.sample_rate != 1:
            return None
        precision += count / event.noise_multiplier**2
    return 1 / math.sqrt(precision) if precision else math.inf


def as_private_as(releases: Releases, delta: float, adjacency: str) -> Gaussian:
    """Return one Gaussian release that spends no more ε at ``delta`` than all of ``releases`` do."""
    multiplier = _exact_multiplier(releases) or calibrate(tight_epsilon(releases, delta), delta, 1, 1.0, adjacency)
    return Gaussian(multiplier * _ROOM_FOR_ROUNDING, 1.0, adjacency)


def beyond(on_test_records: Releases, on_training_records: Releases) -> Releases:
    """Return the releases on the test records that must be charged in addition to those on the training records.

    There are none if the training's releases dominate, that is, if they cost at least as much in every composition.
    Gaussian releases without subsampling are ordered by their noise multiplier, so comparing the two decides that.
    A subsampled release's privacy profile may cross a plain Gaussian's, so both sides are then charged.
    """
    test = _exact_multiplier(on_test_records)
    training = _exact_multiplier(on_training_records)
    return {} if test is not None and training is not None and test >= training else on_test_records
