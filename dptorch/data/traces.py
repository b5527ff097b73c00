"""The reader of a time-varying graph's trace: a table with a row of round, agent and agent for each link."""

from dptorch._utils.limits import Limits
from dptorch.data import tables
from dptorch.errors import InputError

_FORM = "Each row must hold a round and two agents, as whole numbers, with the agents counted from 0."


def read_trace(path: str | None, limits: Limits) -> list[list[tuple[int, int]]]:
    """Return the links of every round, from the first round that the file lists to the last."""
    if path is None:
        raise InputError(f"topology.schedule=trace needs topology.path=FILE. {_FORM}")
    options = tables.ReadOptions(totals=False, keeps_filler=True)
    rows = tables.read_matrix(path, limits, "topology.path", options, remedy=_FORM)
    are_counts = ((rows >= 0) & (rows % 1 == 0)).all()
    if rows.shape[1] != 3 or not are_counts:
        raise InputError(f"{path} is not a trace. {_FORM}")
    rows[:, 0] -= rows[:, 0].min()
    last_round = int(rows[:, 0].max())
    limits.check("rows", last_round, f"With its empty rounds, {path}")
    limits.check("agents", int(rows[:, 1:].max()) + 1)
    links: list[list[tuple[int, int]]] = [[] for _ in range(last_round + 1)]
    for round_, first, second in rows.astype(int).tolist():
        links[round_].append((first, second))
    return links
