"""From the ids of records to numbered persons, who are then split and assigned whole.

Persons are numbered in the order of their ids, which adjacent inputs share. So nothing here depends on the order of
the records, or on how many of them anyone has.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from datetime import date
from decimal import Decimal
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np
from torch import Tensor

from dptorch.data.dataset import hold_out
from dptorch.data.partition import dirichlet_owners, even_owners
from dptorch.errors import InputError

Id = int | str
"""An id in its one spelling: a whole number as an integer, and anything else as text."""

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_NARROW_FLOATS = ("halffloat", "float", "float16", "float32")


def exact_id(cell: object) -> Id | None:
    """Return the id that a cell holds, or None if it is missing. 7, 7.0 and "7" are one id, and "007" is another."""
    if isinstance(cell, str):
        text = str(cell).strip()
        return int(text) if _PLAIN_INTEGER.fullmatch(text) else text or None
    if isinstance(cell, Integral | np.bool_):
        return int(cell)
    if isinstance(cell, float | np.floating):
        return _id_of_a_float(cell)
    if isinstance(cell, Tensor) and cell.dim() == 0:
        return exact_id(cell.numpy(force=True)[()])
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):  # those of pandas
        return None
    if isinstance(cell, Decimal):
        return _id_of_a_decimal(cell)
    if isinstance(cell, bytes):
        return exact_id(cell.decode("latin-1"))
    if isinstance(cell, UUID | date):
        return str(cell)
    raise InputError(f"An id must be text or a number, and not a {type(cell).__name__}. Give one for each record.")


def _id_of_a_float(number: "float | np.floating") -> Id | None:
    if not math.isfinite(number):
        return None
    if np.spacing(np.abs(number)) > 1:
        raise InputError(
            "Some ids are floats so large that different whole numbers become equal. Load them as text or as integers."
        )
    return int(number) if float(number).is_integer() else repr(float(number))


def _id_of_a_decimal(number: Decimal) -> Id | None:
    if not number.is_finite():
        return None
    return int(number) if number == number.to_integral_value() else format(number, "f").rstrip("0")


def exact_ids(cells: Any) -> list[Id | None]:
    """Return the id in each cell of a list, an array, a tensor or a series. No cell changes how another is read."""
    if isinstance(cells, Tensor):
        cells = cells.numpy(force=True)
    elif hasattr(cells, "to_numpy"):
        cells = _without_widening(cells)
    if isinstance(cells, np.ndarray) and cells.ndim == 1 and cells.dtype.kind in "iu":
        return list(cells.tolist())
    is_in_order = isinstance(cells, Iterable) and not isinstance(cells, str | bytes | Mapping | Set)
    if not is_in_order or len(getattr(cells, "shape", (0,))) != 1:
        raise InputError("The ids must be a list or an array with one id for each record.")
    return [exact_id(cell) for cell in cells]


def _without_widening(series: Any) -> Any:
    """Return the cells of a pandas, Polars or Arrow column. Floats keep their width, and integers stay integers."""
    kind = str(series.type if hasattr(series, "to_pylist") else getattr(series, "dtype", "")).lower()
    if kind in _NARROW_FLOATS:
        return np.asarray(series)
    return series.to_pylist() if hasattr(series, "to_pylist") else series


def person_numbers(ids: Sequence[Id | None], where: Callable[[int], str] = "Record {}".format) -> np.ndarray:
    """Return each record's person, counted from 0 in the order of the ids: the integers first, and then the texts.

    A missing id is refused. ``where`` names the place of a record in that message.
    """
    if None in ids:
        raise InputError(f"{where(ids.index(None))} has no id, so its person is unknown. Fill it in or remove it.")
    in_order = sorted(set(ids), key=lambda id_: (isinstance(id_, str), id_))
    numbers = {id_: number for number, id_ in enumerate(in_order)}
    return np.array([numbers[id_] for id_ in ids], dtype=np.int64)


def checked_persons(ids: Any, count: int) -> np.ndarray:
    """Return the ``person_numbers`` of a user's ids, or raise an error unless there are ``count`` of them."""
    exact = exact_ids(ids)
    require_an_id_each(count, len(exact))
    return person_numbers(exact)


def require_an_id_each(records: int, ids: int) -> None:
    """Raise an error unless there are as many ids as records."""
    if records != ids:
        raise InputError(f"There are {records:,} records and {ids:,} ids. Give one id for each record.")


def renumbered(persons: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the same persons in the same order, counted from 0 without gaps, and their number."""
    distinct, numbers = np.unique(persons, return_inverse=True)
    return numbers, len(distinct)


def first_divided(persons: np.ndarray, groups: np.ndarray) -> int | None:
    """Return the first record that is in another group than an earlier one of its person, or None."""
    _, first_records, numbers = np.unique(persons, return_index=True, return_inverse=True)
    differs = groups != groups[first_records][numbers]
    return int(differs.argmax()) if differs.any() else None


def require_one_agent_each(
    persons: np.ndarray, owners: np.ndarray, where: Callable[[int], str] = "Record {}".format
) -> None:
    """Raise an error if a person has records at two agents, each of which would spend the whole budget on them."""
    record = first_divided(persons, owners)
    if record is not None:
        raise InputError(
            f"{where(record)} names a person who also has records at another agent. Give each person's records to one "
            "agent. If the sites only number their persons alike, put the site's name into its ids."
        )


def hold_out_persons(persons: np.ndarray, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the training rows and the test rows, of which the latter are all those of a share of the persons."""
    numbers, count = renumbered(persons)
    is_held_out = np.isin(numbers, hold_out(count, fraction, seed)[1])
    return np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)


def even_owners_by_person(persons: np.ndarray, agents: int, seed: int | None = None) -> np.ndarray:
    """Return each record's agent, such that the agents' numbers of persons differ by 1 at most."""
    numbers, count = renumbered(persons)
    _require_a_person_each(count, agents)
    return even_owners(count, agents, seed)[numbers]


def dirichlet_owners_by_person(
    persons: np.ndarray, labels: np.ndarray, agents: int, alpha: float, seed: int
) -> np.ndarray:
    """Return each record's agent in a partition with label skew, in which a person goes by their commonest label."""
    numbers, count = renumbered(persons)
    _require_a_person_each(count, agents)
    codes, classes = renumbered(labels)
    votes = np.bincount(numbers * classes + codes, minlength=count * classes).reshape(count, classes)
    return dirichlet_owners(votes.argmax(1), agents, alpha, seed)[numbers]


def _require_a_person_each(persons: int, agents: int) -> None:
    if agents > persons:
        raise InputError(
            f"There are more agents ({agents:,}) than persons to train on ({persons:,}). Lower agents, or check the id."
        )


def person_weights(persons: np.ndarray) -> np.ndarray:
    """Return 1/m for each record, where m is the number of records of its person."""
    return 1 / np.bincount(persons)[persons]


def repeat_warning(subject: str, most_rows: int, remedy: str) -> list[str]:
    """Return a warning if a run that protects single records has ``most_rows`` with one id, and that is several."""
    if most_rows <= 1:
        return []
    return [
        f"Warning: {subject} has the same value in up to {most_rows:,} rows. This run protects single rows, so a "
        f"person with several is protected far less than ε says. To protect persons, {remedy}."
    ]
