"""Checking that all ranks were launched with the same settings and the same graph."""

from collections.abc import Mapping, Sequence

import numpy as np

from dptorch._utils.digests import array_digest
from dptorch.comm.topology import Topology
from dptorch.errors import InputError

_MOST_DIFFERENCES_SHOWN = 4


def require_same(facts_by_rank: Sequence[Mapping[str, object]]) -> None:
    """Raise an error that names the differences, unless every rank has the same facts as rank 0."""
    reference = facts_by_rank[0]
    for rank, facts in enumerate(facts_by_rank):
        differences = [
            f"{name} is {reference.get(name)} on rank 0 and {facts.get(name)} on rank {rank}"
            for name in {**reference, **facts}
            if reference.get(name) != facts.get(name)
        ]
        if differences:
            shown = "; ".join(differences[:_MOST_DIFFERENCES_SHOWN])
            raise InputError(f"The ranks disagree: {shown}. Launch every rank with the same settings.")


def topology_digest(topology: Topology) -> str:
    """Return a short hash of a graph's mixing weights, or of its edges if it is directed."""
    matrix = topology.adjacency if topology.directed else topology.weights
    rows, columns = matrix.nonzero()
    return array_digest(*(part.astype(np.float64) for part in (rows, columns, matrix.data)))
