"""Partitions of the records among the agents, IID or non-IID. A record's owner is the agent that holds it."""

import numpy as np

from dptorch.errors import InputError

# Each use of the public seed has a random stream of its own.
_SHUFFLE_STREAM = 2
_DIRICHLET_STREAM = 3


def require_a_record_each(records: int, agents: int) -> None:
    """Raise an error unless there are enough records to give each agent one."""
    if agents > records:
        raise InputError(
            f"There are more agents ({agents:,}) than training records ({records:,}). Lower agents, or add data."
        )


def even_owners(records: int, agents: int, seed: int | None = None) -> np.ndarray:
    """Return each record's agent, with counts that differ by 1 at most: in consecutive runs, or shuffled by a seed."""
    require_a_record_each(records, agents)
    owners = np.arange(records) * agents // records
    if seed is None:
        return owners
    return np.random.default_rng([seed, _SHUFFLE_STREAM]).permutation(owners)


def dirichlet_owners(labels: np.ndarray, agents: int, alpha: float, seed: int = 0) -> np.ndarray:
    """Return each record's agent in a non-IID partition with label skew. Every agent gets a record.

    Each class is shared out in proportions drawn from Dirichlet(α, ..., α), so a smaller α gives more skew.
    """
    owners = even_owners(len(labels), agents)
    generator = np.random.default_rng([seed, _DIRICHLET_STREAM])
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        proportions = generator.dirichlet(np.full(agents, alpha))
        owners[members] = generator.choice(agents, len(members), p=proportions)

    # An agent that got no record takes a random one, though never the first of another agent in this order.
    order = generator.permutation(len(labels))
    _, first_of_each_agent = np.unique(owners[order], return_index=True)
    spare_records = np.delete(order, first_of_each_agent)
    empty_agents = np.setdiff1d(np.arange(agents), owners)
    owners[spare_records[: len(empty_agents)]] = empty_agents
    return owners
