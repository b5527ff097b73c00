"""The persons of a learning run: where their ids come from, and what its guarantee must assume of them."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.person_ids import (
    Id,
    exact_ids,
    person_numbers,
    repeat_warning,
    require_an_id_each,
    require_one_agent_each,
)
from dptorch.errors import InputError

_ONE_SITE = "each person has records at one agent only"


def protects_persons(config: Config) -> bool:
    """Return whether the run is under user-level DP, and so counts, samples, splits and assigns persons."""
    return config.privacy.has_budget and config.privacy.unit == "person"


def require_ids(config: Config, is_table: bool) -> None:
    """Raise an error if the run protects persons, and nothing names them."""
    if not protects_persons(config):
        return
    if is_table and not config.data.id:
        raise InputError("privacy.unit=person needs the column that names each row's person. Add data.id=NAME.")
    if not is_table and config.objects.persons is None:
        raise InputError(
            "privacy.unit=person needs the person of each record. Use a table with data.id=NAME, or give dptorch.fit "
            "your arrays or data set, with one id for each record as id."
        )


def with_one_site_assumed(config: Config, dataset: Dataset, from_sites: bool) -> Dataset:
    """Return the data set with what must be assumed of its persons, unless dptorch itself has dealt them out."""
    is_assigned = from_sites or config.data.partition_column or config.objects.owners is not None
    if dataset.persons is None or not is_assigned:
        return dataset
    return replace(dataset, assumptions=[*dataset.assumptions, _ONE_SITE])


def own_persons(config: Config, sizes: list[int], owners: np.ndarray | None) -> np.ndarray | None:
    """Return the person of each of the user's records, in parts of these ``sizes``, or None if it is not needed."""
    if not protects_persons(config):
        return None
    parts = _own_ids(config)
    for size, ids in zip(sizes, parts, strict=True):
        require_an_id_each(size, len(ids))
    persons = person_numbers([id_ for ids in parts for id_ in ids])
    if owners is not None:
        require_one_agent_each(persons, owners)
    return persons


def own_id_warnings(config: Config) -> list[str]:
    """Return a warning if a run protects single records, and the user's ids repeat. It stays in this process."""
    privacy = config.privacy
    if config.objects.persons is None or not privacy.has_budget or privacy.unit != "record":
        return []
    with suppress(InputError):  # this run does not need the ids, so they cannot stop it
        rows = Counter(id_ for ids in _own_ids(config) for id_ in ids if id_ is not None)
        return repeat_warning("id", max(rows.values(), default=0), "give unit='person'")
    return []


def _own_ids(config: Config) -> list[list[Id | None]]:
    """Return the ids of each part of the user's records."""
    objects = config.objects
    parts = [objects.persons] if objects.by_agent is None else objects.persons
    return [exact_ids(ids) for ids in parts]
