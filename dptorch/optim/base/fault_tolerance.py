"""This module decides whether an algorithm may run under its network's conditions."""

import numpy as np

from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.optim.base.traits import Traits
from dptorch.optim.registry import shipped_algorithms

_ENDS_ELSEWHERE = "it would settle on a wrong point, or diverge"
_NEEDS_FIXED_WEIGHTS = "its rule counts on the same weights in every round, and can diverge without them"
CONDITIONS = {
    "links": ("link failures", _NEEDS_FIXED_WEIGHTS),
    "sleep": ("sleeping agents", _NEEDS_FIXED_WEIGHTS),
    "loss": ("lost messages", _ENDS_ELSEWHERE),
    "delay": ("delayed messages", _ENDS_ELSEWHERE),
    "leaving": ("agents that leave or join", "what a leaver has contributed would stay in its state"),
    "matching": ("random matchings", _NEEDS_FIXED_WEIGHTS),
    "trace": ("a trace of graphs", _NEEDS_FIXED_WEIGHTS),
    "one_peer": ("one-peer graphs", "its rule counts on messages in both directions, or on fixed weights"),
    "compression": ("compression", "its rule has no form that is known to converge on compressed messages"),
    "byzantine": ("Byzantine agents", "it has no robust rule, and one Byzantine agent can move it anywhere"),
    "clients": ("client sampling", "it needs every agent in every round"),
}
"""For each condition, this gives what messages call it, and why an algorithm may fail under it."""

_ONLY_ON_A_GRAPH = {"matching", "trace", "one_peer", "compression", "delay"}
_SAMPLED_ROUNDS = 200  # from which the agents' rates of waking are estimated, if a function decides who sleeps
_SAMPLING_SLACK = 1.3  # estimated rates may differ by this factor by chance


def require_tolerance(name: str, traits: Traits, network: Network, can_be_forced: bool) -> list[str]:
    """Raise an error unless the algorithm ``name`` survives each of the network's conditions.

    If the network has ``force`` and the algorithm ``can_be_forced``, return a warning for each such condition instead.
    """
    warnings = []
    for condition in sorted(network.conditions.names - set(traits.survives)):
        if not (network.conditions.force and can_be_forced):
            raise InputError(_refusal(name, condition, can_be_forced))
        description, reason = CONDITIONS[condition]
        warnings.append(f"{name} does not survive {description}, and its result may be wrong: {reason}")
    needing_a_graph = network.conditions.names & _ONLY_ON_A_GRAPH
    if needing_a_graph and not traits.uses_graph:
        description, _ = CONDITIONS[min(needing_a_graph)]
        raise InputError(f"{name} has a coordinator, and only a graph can have {description}.")
    return warnings


def _refusal(name: str, condition: str, can_be_forced: bool) -> str:
    """Return the message that refuses a condition, and names the algorithms that survive it."""
    description, reason = CONDITIONS[condition]
    survivors = [other for other, kind in shipped_algorithms().items() if condition in kind.traits.survives]
    remedy = f"Use {', '.join(survivors)}."
    if can_be_forced:
        remedy += " Or set force=true, to watch it fail."
    else:
        reason = "it needs all its messages, as they were sent, in every round"
    return f"{name} does not survive {description}: {reason}. {remedy}"


def exact_survivors(network: Network, has_l1: bool) -> list[str]:
    """Return the names of the algorithms that reach the optimum under this network's conditions."""
    survivors = []
    for name, kind in shipped_algorithms().items():
        is_exact = kind.traits.exact and (kind.traits.l1 == "proximal" or not has_l1)
        if is_exact and network.conditions.names <= set(kind.traits.survives):
            survivors.append(name)
    return survivors


def wakes_unequally(network: Network) -> bool:
    """Return whether some agents are awake more often than others."""
    conditions = network.conditions
    sleep = conditions.faults.sleep
    if callable(sleep):
        awake = [conditions.awake(round_) for round_ in range(1, _SAMPLED_ROUNDS + 1)]
        rates = np.mean(awake, axis=0).mean(1)  # type: ignore[arg-type]
        return bool(rates.max() > _SAMPLING_SLACK * rates.min())
    rates = 1 - np.ravel(sleep)
    return bool(rates.max() > rates.min())
