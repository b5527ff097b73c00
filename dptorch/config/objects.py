"""The parts of a run that ``fit`` is given as Python objects, where the command line names a file or a class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import networkx as nx
    import numpy as np
    from torch import nn

    from dptorch.comm.compression import Compressor
    from dptorch.comm.faults import Faults
    from dptorch.comm.topology import Topology
    from dptorch.data.schema import Schema
    from dptorch.data.tables import Frame
    from dptorch.optim.base.optimizer import AgentOptimizer

IN_MEMORY = "(in memory)"
"""What a key holds, or ends in, when an object takes the place of the file or the class that it would name."""


def name_of(value: Any) -> str:
    """Return what a key holds for a class, a function or an instance: its dotted name, marked as in memory."""
    while isinstance(value, partial):
        value = value.func
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}.{named.__qualname__} {IN_MEMORY}"


@dataclass(frozen=True, eq=False)
class Objects:
    """The objects of one run. They are never stored, so a run that has any is resumed by passing them again.

    Attributes:
        table: A data frame, in place of ``data.path``.
        test_table: A data frame, in place of ``data.test_path``.
        schema: A schema, in place of ``data.schema``.
        records: A pair of features and targets, or a torch data set, in place of ``data._target_``.
        test_records: The same for the test records.
        by_agent: One table or one set of records for each agent. Those of another rank's agents may be None.
        owners: The agent of each of the ``records``, counted from 0.
        persons: The person of each of the ``records``, in place of the column ``data.id``. With ``by_agent``, a list
            that has such ids for each agent.
        extras: The ``weight`` and the ``offset`` of each of the ``records``, in the form of ``persons``.
        collate: A function that makes a batch of a data set's items, in place of ``data.collate``.
        module: A module, in place of ``problem._target_``.
        loss: A ``Loss`` or a module's torch loss, in place of ``problem.loss``.
        algorithm: An optimizer's class, in place of ``algorithm._target_``.
        graph: A graph, in place of ``topology.path``.
        faults: Faults that the keys cannot describe, in place of ``faults._target_``.
        compressor: A compressor, in place of ``compression._target_``.
        assumptions: What a guarantee must assume of how these objects came about.
        noise_seed: The seed of the noise as it is. Without it, that seed is derived from ``seed`` and the settings.
    """

    table: "Frame | None" = None
    test_table: "Frame | None" = None
    schema: "Schema | None" = None
    records: Any = None
    test_records: Any = None
    by_agent: Sequence[Any] | None = None
    owners: "np.ndarray | None" = None
    persons: Any = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    collate: Callable[[list[Any]], Any] | None = None
    module: "nn.Module | None" = None
    loss: Any = None
    algorithm: "type[AgentOptimizer] | None" = None
    graph: "nx.Graph | Topology | None" = None
    faults: "Faults | None" = None
    compressor: "Compressor | None" = None
    assumptions: tuple[str, ...] = ()
    noise_seed: int | None = None
