"""What each coordinate of a flat linear model stands for: its name, and whether it is a reference level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dptorch.data.dataset import Dataset
from dptorch.data.schema import Column
from dptorch.errors import InputError, listed


@dataclass(frozen=True)
class Coordinates:
    """A flat model has, for each output, the weights of the data set's features and then any intercept."""

    dataset: Dataset
    outputs: int
    intercept: bool

    @cached_property
    def names(self) -> list[str]:
        """A name for each coordinate. With several outputs, each starts with its class."""
        names = [*self.dataset.names, "intercept"] if self.intercept else self.dataset.names
        if self.outputs == 1:
            return names
        return [f"{label}:{name}" for label in self.dataset.labels for name in names]

    @property
    def width(self) -> int:
        return len(self.names) // self.outputs

    @property
    def is_intercept(self) -> np.ndarray:
        return np.arange(len(self.names)) % self.width == self.width - int(self.intercept)

    @cached_property
    def _one_hot_groups(self) -> list[range]:
        """The positions of the features of each category that has an indicator for every level."""
        groups = []
        start = 0
        for group in self.dataset.schema.groups if self.dataset.schema else []:
            stop = start + len(group.features)
            if isinstance(group, Column) and not group.is_numeric and stop > start:
                groups.append(range(start, stop))
            start = stop
        return groups

    def _reference_levels(self, is_usable: np.ndarray | None) -> list[int]:
        """Return the first level of each one-hot category. One that is not usable is passed over."""
        if is_usable is None:
            return [group[0] for group in self._one_hot_groups]
        for_all_outputs = np.asarray(is_usable.reshape(self.outputs, -1).all(0))
        return [group[int(for_all_outputs[group].argmax())] for group in self._one_hot_groups]

    def order_of_preference(self, is_usable: np.ndarray | None = None) -> list[int]:
        """Return the coordinates in the order in which they are kept, where some are redundant.

        Each category's reference level comes after its other levels, and the first class after the other classes.
        ``is_usable`` marks the coordinates that have records enough to serve as a reference.
        """
        order = list(range(self.width - int(self.intercept)))
        for group, reference in zip(self._one_hot_groups, self._reference_levels(is_usable), strict=True):
            order[group.start : group.stop] = [*(level for level in group if level != reference), reference]
        if self.intercept:
            order.insert(0, self.width - 1)
        return [output * self.width + position for output in [*range(1, self.outputs), 0] for position in order]

    def references(self, is_usable: np.ndarray | None = None) -> set[int]:
        """Return the coordinates of the reference levels, and with several outputs those of the first class."""
        levels = self._reference_levels(is_usable)
        of_the_first_class = range(self.width if self.outputs > 1 else 0)
        return {output * self.width + level for output in range(self.outputs) for level in levels} | {
            *of_the_first_class
        }


def feature_positions(dataset: Dataset, wanted: Sequence[str]) -> list[int]:
    """Return the features that problem.unpenalised names, by their column, their term or their own name."""
    if not wanted:
        return []
    names = dataset.names
    owners = [group.name for group in dataset.schema.groups for _ in group.features] if dataset.schema else names

    def spelled(name: str) -> str:
        return "".join(name.casefold().split())

    positions: set[int] = set()
    for name in wanted:
        found = {at for at, pair in enumerate(zip(names, owners, strict=True)) if spelled(name) in map(spelled, pair)}
        if not found:
            known = listed(dict.fromkeys(owners), 15)
            raise InputError(f"problem.unpenalised names {name!r}, which is no feature. The features are: {known}.")
        positions |= found
    return sorted(positions)
