"""Encoded records, ready to be spread over agents."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dptorch._utils.arrays import Matrix
from dptorch._utils.digests import array_digest
from dptorch.data.schema import Schema

WEIGHT = "weight"
"""The name of the extra by which a linear model multiplies each record's loss."""
OFFSET = "offset"
"""The name of the extra that a linear model adds to each record's margin."""

_HOLD_OUT_STREAM = 1  # keeps the split apart from other draws under the same seed


@dataclass
class Dataset:
    """Encoded training records, with their test records and what is known of how they were read.

    Attributes:
        features: An array or a scipy matrix.
        targets: One for each record.
        test: The features and targets of the held-out records.
        labels: The names of the classes.
        schema: How a table's columns became the features.
        owners: Each record's agent, where the source fixes that.
        per_trial: Whether the arrays have a leading axis over trials.
        notes: What was read, for the user.
        assumptions: What a privacy guarantee must take as public.
        public_schema: A schema that encodes as ``schema`` does, and holds nothing of the records.
        columns: Each column's name, what it was taken for, and why.
        source: A ``Source``, if the features are only the numbers of its items.
        source_shape: The shape of one of its inputs.
        source_digest: The digest of its items.
        extras: Further numbers for each training record by name, such as weights or offsets.
        persons: Each training record's person, numbered in the order of the ids, if the run protects persons.
        test_extras: The extras of the test records.
        weight_unit: What the user's weights were divided by, to give those in ``extras``.
        test_owners: Each test record's agent, where the source fixes that.
        test_persons: Each held-out record's person, if the run protects persons.
    """

    features: Matrix
    targets: np.ndarray
    test: tuple[Matrix, np.ndarray] | None = None
    labels: list[str] = field(default_factory=list)
    schema: Schema | None = None
    owners: np.ndarray | None = None
    per_trial: bool = False
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    public_schema: Schema | None = None
    columns: list[tuple[str, str, str]] = field(default_factory=list)
    source: Any = None
    source_shape: tuple[int, ...] = ()
    source_digest: str = ""
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    persons: np.ndarray | None = None
    test_extras: dict[str, np.ndarray] = field(default_factory=dict)
    weight_unit: float = 1.0
    test_owners: np.ndarray | None = None
    test_persons: np.ndarray | None = None

    def __len__(self) -> int:
        return self.targets.shape[int(self.per_trial)]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one record's features."""
        if self.source:
            return self.source_shape
        return tuple(self.features.shape[1 + int(self.per_trial) :])

    @property
    def names(self) -> list[str]:
        """The names of the features: the schema's, or x0, x1 and so on."""
        if self.schema:
            return self.schema.features
        return [f"x{position}" for position in range(int(np.prod(self.shape)))]

    def take(self, rows: np.ndarray) -> "Dataset":
        """Return a data set with only these training records."""
        index = (slice(None), rows) if self.per_trial else rows
        return replace(
            self,
            features=self.features[index],
            targets=self.targets[index],
            owners=None if self.owners is None else self.owners[rows],
            extras={name: values[..., rows] for name, values in self.extras.items()},
            persons=None if self.persons is None else self.persons[rows],
        )

    def digest(self) -> str:
        """Return a hash of the training records, their owners and their persons, to recognise the same data later."""
        owners: ArrayLike = [] if self.owners is None else self.owners
        digest = array_digest(self.features, self.targets, owners) + self.source_digest + extras_digest(self.extras)
        return digest if self.persons is None else digest + array_digest(self.persons)

    def test_digest(self) -> str:
        """Return the same for the test records."""
        units = [np.zeros(0) if numbers is None else numbers for numbers in (self.test_owners, self.test_persons)]
        return array_digest(*(self.test or ()), *units) + extras_digest(self.test_extras)

    @property
    def first_trials_test(self) -> tuple[Matrix, np.ndarray]:
        """The features and the targets of the first trial's test records, of which there may be none."""
        features, targets = self.test or (self.features[:0], self.targets[:0])
        return (features[0], targets[0]) if self.per_trial else (features, targets)


def extras_digest(extras: Mapping[str, ArrayLike]) -> str:
    """Return a hash of the extras' names and values, in any order. It is empty if there are none."""
    if not extras:
        return ""
    names = sorted(extras)
    return array_digest(list(repr(names).encode()), *(extras[name] for name in names))


def hold_out(count: int, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the training rows and the test rows, each in the file's order. At least one row trains."""
    order = np.random.default_rng([seed, _HOLD_OUT_STREAM]).permutation(count)
    held = min(round(count * fraction), count - 1)
    return np.sort(order[held:]), np.sort(order[:held])


def stack(parts: list[Matrix]) -> Matrix:
    """Return the rows of all the parts, as a sparse matrix if any of them is sparse."""
    if len(parts) == 1:
        return parts[0]
    if any(map(sp.issparse, parts)):
        return sp.vstack([sp.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)
