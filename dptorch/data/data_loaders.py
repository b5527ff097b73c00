"""What the agents take of a torch ``DataLoader``: its records and its collate function, but not its batches."""

from typing import Any

from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    default_collate,
)

from dptorch.errors import InputError


def dataset_of(loader: DataLoader) -> Any:
    """Return the records that a loader draws from. The agents draw their own batches, as their accounting requires."""
    sampler = loader.sampler
    if isinstance(loader.dataset, IterableDataset):
        raise InputError("Agents need a data set with a length and an index, and not one that only iterates.")
    if loader.batch_size is None:
        raise InputError("The DataLoader makes its own batches, and agents must draw theirs. Give its dataset instead.")
    if type(sampler) is SubsetRandomSampler:
        return Subset(loader.dataset, [int(index) for index in sampler.indices])
    if isinstance(sampler, list | range):
        return Subset(loader.dataset, list(sampler))
    is_a_shuffle = type(sampler) is RandomSampler and not sampler.replacement and len(sampler) == len(loader.dataset)  # type: ignore[arg-type]
    if type(sampler) is SequentialSampler or is_a_shuffle:
        return loader.dataset
    raise InputError(
        f"The DataLoader has a {type(sampler).__name__}, and agents must draw their own batches, with every record "
        "alike. Give its dataset, or a Subset of it, instead."
    )


def collate_of(loader: DataLoader) -> Any:
    """Return the loader's collate function, or None if it is torch's own."""
    return None if loader.collate_fn is default_collate else loader.collate_fn
