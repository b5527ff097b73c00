"""A trace of graphs: a table with a row of round, agent and agent for each link."""

import numpy as np

from dptorch._utils.limits import Limits
from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.readers import read_table
from dptorch.data.tables.table import ReadOptions
from dptorch.errors import InputError

_FORM = "Each row must hold a round and two agents, as whole numbers, with the agents counted from 0."


def read_trace(path: str | None, limits: Limits) -> list[list[tuple[int, int]]]:
    """The links of every round from the first that is listed to the last."""
    if path is None:
        raise InputError(f"topology.schedule=trace needs topology.path=FILE. {_FORM}")
    table = read_table(path, ReadOptions(totals=False, keeps_filler=True), limits, "topology.path")
    values = np.column_stack([read_numbers(table, column, _FORM) for column in range(len(table.names))])
    if values.shape[1] != 3 or not ((values >= 0) & (values % 1 == 0)).all():
        raise InputError(f"{path} is not a trace. {_FORM}")
    values[:, 0] -= values[:, 0].min()
    limits.check("rows", int(values[:, 0].max()), f"With its empty rounds, {path}")
    limits.check("agents", int(values[:, 1:].max()) + 1)
    rounds: list[list[tuple[int, int]]] = [[] for _ in range(int(values[:, 0].max()) + 1)]
    for round_, first, second in values.astype(int).tolist():
        rounds[round_].append((first, second))
    return rounds
