"""This module assigns the test records to agents, and checks that parallel composition applies to the split.

``keeps_data`` is true in a run between sites, where each rank reads only its own records.
"""

from typing import NamedTuple

import numpy as np

from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.data.dataset import WEIGHT, Dataset
from dptorch.data.person_ids import person_weights
from dptorch.data.vision import VISION
from dptorch.errors import InputError

_DISJOINT = "no record is among both the training and the test records, nor twice among the test records"


class HeldOut(NamedTuple):
    """The test records that this rank has read.

    Attributes:
        owners: Each record's agent, counted from this rank's first agent. Another rank may host it.
        units: Each record's protected unit: its person, or else itself.
        weights: Each record's weight. Those of a unit add up to 1 at most.
    """

    owners: np.ndarray
    units: np.ndarray
    weights: np.ndarray


def held_out(dataset: Dataset, network: Network, keeps_data: bool) -> HeldOut:
    """Return the test records' agents, units and weights.

    Unless the data source fixes the agents, the units are assigned to them round-robin.
    """
    count = len(dataset.first_trials_test[1])
    units = np.arange(count) if dataset.test_persons is None else dataset.test_persons
    owners = dataset.test_owners
    if owners is None:
        owners = units % (len(network.local) if keeps_data else network.agents)
    weights = person_weights(units) * np.nan_to_num(dataset.test_extras.get(WEIGHT, 1.0)).clip(0, 1)
    return HeldOut(owners if keeps_data else owners - network.local.start, units, weights)


def _has_separate_test_set(config: Config) -> bool:
    """Return whether the test records have a source of their own, so that dptorch has not split them off."""
    objects = config.objects
    has_test_objects = objects.test_table is not None or objects.test_records is not None
    return bool(config.data.test_path) or has_test_objects or config.data.name in VISION


def assumptions_on_the_split(config: Config) -> list[str]:
    """Return the assumptions of parallel composition that dptorch cannot check, as for a separate test file."""
    return [_DISJOINT] if config.privacy.evaluate and _has_separate_test_set(config) else []


def require_a_clean_split(config: Config, keeps_data: bool) -> None:
    """Raise an error unless each protected unit lies on one side of the split, and at one agent."""
    if config.privacy.unit == "agent":
        raise InputError(
            "privacy.evaluate spends the budget again on the test records, so what is protected must lie on one side "
            "of the split. An agent has records on both. Leave it out, or protect records or persons."
        )
    if _has_separate_test_set(config) and (keeps_data or config.privacy.unit == "person"):
        reason = "several sites may hold the same one" if keeps_data else "a person may be in both"
        raise InputError(
            f"privacy.evaluate takes no separate set of test records here, since {reason}. Put all the rows together, "
            "and use data.test_fraction or data.split_column."
        )
