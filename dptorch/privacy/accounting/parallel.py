"""Parallel composition: releases on disjoint records cost each record only those that read it."""

import math

from dptorch.privacy.accounting.accountants import Releases, tight_epsilon
from dptorch.privacy.accounting.calibration import calibrate
from dptorch.privacy.accounting.events import Gaussian

_ROOM_FOR_ROUNDING = 1 + 1e-9


def _exact_multiplier(releases: Releases) -> float | None:
    """Return the multiplier of the one Gaussian release that these amount to, or None if they amount to none."""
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
    """Return the test records' releases, unless the training's cost at least as much in every composition.

    That holds between plain Gaussian releases, which differ in one number alone. Sampled ones have another privacy
    profile, which may cross theirs, so both sides must then be charged.
    """
    test = _exact_multiplier(on_test_records)
    training = _exact_multiplier(on_training_records)
    return {} if test is not None and training is not None and test >= training else on_test_records
