"""Encoded records, ready to be spread over agents."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch._utils.digests import array_digest
from dptorch.data.schema import Schema


@dataclass
class Dataset:
    """``features`` is an array or a scipy matrix. With ``per_trial``, arrays have a leading axis over trials.

    ``owners`` is each record's agent, where the source fixes that. ``notes`` say what was read, and
    ``assumptions`` what a privacy guarantee must take as public. ``public_schema`` encodes as ``schema`` does,
    and holds nothing of the records.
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
    columns: list[tuple[str, str, str]] = field(default_factory=list)  # name, what it was taken for, and why
    source: Any = None  # a problems.sources.Source, whose items the features number
    source_shape: tuple[int, ...] = ()
    source_digest: str = ""

    def __len__(self) -> int:
        return self.targets.shape[int(self.per_trial)]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one record's features."""
        return self.source_shape if self.source else tuple(self.features.shape[1 + self.per_trial :])

    @property
    def names(self) -> list[str]:
        return self.schema.features if self.schema else [f"x{i}" for i in range(int(np.prod(self.shape)))]

    def take(self, rows: np.ndarray) -> "Dataset":
        """With only these training records."""
        features, targets = (side[:, rows] if self.per_trial else side[rows] for side in (self.features, self.targets))
        return replace(
            self, features=features, targets=targets, owners=None if self.owners is None else self.owners[rows]
        )

    def digest(self) -> str:
        """Of the training records and their owners, to recognise the same data later."""
        return (
            array_digest(self.features, self.targets, [] if self.owners is None else self.owners) + self.source_digest
        )


def hold_out(count: int, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The training rows and the test rows, each in the file's order. At least one row trains."""
    order = np.random.default_rng([seed, 1]).permutation(count)
    held = min(round(count * fraction), count - 1)
    return np.sort(order[held:]), np.sort(order[:held])


def stack(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return (
        sp.vstack(list(map(sp.csr_array, parts)), format="csr")
        if any(map(sp.issparse, parts))
        else np.concatenate(parts)
    )
