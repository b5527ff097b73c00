"""The weights and the offsets of a run's records, and the folds of its cross-validation."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss
from dptorch.config.regression import cross_validated_term
from dptorch.data.dataset import OFFSET, WEIGHT, Dataset
from dptorch.errors import InputError

FOLD = "fold"
"""Each record's fold is stored under this key in ``Dataset.extras``, beside its weight and its offset."""

_A_LOGARITHM = re.compile(r"(?<![a-z])(log|ln)", re.IGNORECASE)  # as in log(years) or log_years, but not oncology
_LARGEST_LOG_OFFSET = 30  # e to this power is beyond any exposure


def own_extras(config: Config, sizes: list[int]) -> dict[str, np.ndarray]:
    """Return the weights and the offsets that ``fit`` was given for arrays, whose parts have these ``sizes``."""
    extras = {}
    for name, given in config.objects.extras.items():
        parts = [given] if config.objects.by_agent is None else given
        arrays = [_numbers(name, values, size) for values, size in zip(parts, sizes, strict=True)]
        extras[name] = np.concatenate(arrays)
    return extras


def _numbers(name: str, values: Any, size: int) -> np.ndarray:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Each {name} must be a number: {error}.") from error
    if numbers.shape != (size,):
        raise InputError(f"There are {size:,} records, and the {name}s have shape {numbers.shape}. Give one for each.")
    if not np.isfinite(numbers).all():
        raise InputError(f"The {name} of record {np.isfinite(numbers).argmin()} is NaN or infinite. Correct it.")
    return numbers


def with_scaled_weights(config: Config, dataset: Dataset, network: Network, keeps_data: bool) -> Dataset:
    """Return the data set with its weights divided by their mean, or with a budget by their public bound.

    Every rank calls this together.
    """
    if config.data.weights is None:
        return dataset
    train_and_test = [extras for extras in (dataset.extras, dataset.test_extras) if WEIGHT in extras]
    least = min(float(extras[WEIGHT].min()) for extras in train_and_test)
    if least < 0:
        raise InputError(f"Weights cannot be negative, and one is {least:g}. Check data.weights.")
    if config.privacy.has_budget:
        unit = cap = float(config.data.max_weight or 1.0)
    else:
        cap = config.data.max_weight or np.inf
        own = [float(dataset.extras[WEIGHT].clip(max=cap).sum()), len(dataset)]
        total, count = np.sum(network.all_gather(own) if keeps_data else [own], axis=0)
        unit = float(total / count)
        if not unit > 0:
            raise InputError("All the weights are zero. Check data.weights.")

    def scaled(extras: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return extras | {WEIGHT: extras[WEIGHT].clip(max=cap) / unit} if WEIGHT in extras else extras

    return replace(
        dataset,
        extras=scaled(dataset.extras),
        test_extras=scaled(dataset.test_extras),
        weight_unit=unit,
        notes=dataset.notes + _on_trimmed_weights(dataset.extras[WEIGHT], cap),
    )


def _on_trimmed_weights(weights: np.ndarray, cap: float) -> list[str]:
    count = int((weights > cap).sum())
    return [f"Warning: {count:,} weights exceed data.max_weight={cap:g}, and are lowered to it"] if count else []


def warnings_on_the_offset(config: Config, dataset: Dataset) -> list[str]:
    """Warn of an exposure that was given as the offset, without its logarithm."""
    offsets = dataset.extras.get(OFFSET)
    is_logged = _A_LOGARITHM.search(str(config.data.offset or "log"))
    if offsets is None or not linear_loss(config).has_log_link or is_logged:
        return []
    is_whole = bool((offsets == offsets.round()).all()) and offsets.max() > 1
    if offsets.min() < 0 or not (is_whole or offsets.max() > _LARGEST_LOG_OFFSET):
        return []
    return [
        "Warning: the offset is added on the log scale. For an exposure, such as years, give log(NAME) as data.offset"
    ]


def with_folds(config: Config, dataset: Dataset, from_sites: bool) -> Dataset:
    """Return the data set with a fold for each record, if it is cross-validated.

    Training row i, counted from 0 within its site's table, is in fold i mod the number of folds.
    """
    if cross_validated_term(config) is None:
        return dataset
    if dataset.per_trial and config.trials > 1:
        raise InputError("Cross-validation takes one data set, and each trial generates its own. Leave trials out.")
    positions = np.arange(len(dataset))
    if from_sites:
        owners = np.asarray(dataset.owners)
        positions -= owners.searchsorted(owners)
    return replace(dataset, extras=dataset.extras | {FOLD: positions % config.problem.folds})
