"""Whether an algorithm may run under its network's conditions."""

import numpy as np
from scipy.sparse import csgraph

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.comm.robust_aggregation import AGGREGATORS, RobustAggregator
from dptorch.errors import InputError
from dptorch.optim.base.traits import Traits
from dptorch.optim.registry import shipped_algorithms

ROBUST_KEYS = {
    "robust": Key(
        str,
        "A rule against bad agents; `clip`, or `nnm` at a coordinator, if only `tolerates` is given",
        choices=AGGREGATORS,
    ),
    "tolerates": Key(int, "The most bad neighbours, or bad clients, that the rule must withstand", least=0),
}
_SETTLES = "it would settle on a wrong point, or diverge"
_STEADY = "its rule counts on the same weights in every round, and can diverge without them"
CONDITIONS = {
    "links": ("link failures", _STEADY),
    "sleep": ("sleeping agents", _STEADY),
    "loss": ("lost messages", _SETTLES),
    "delay": ("delayed messages", _SETTLES),
    "leaving": ("agents that leave or join", "what a leaver has contributed would stay in its state"),
    "matching": ("random matchings", _STEADY),
    "trace": ("a trace of graphs", _STEADY),
    "one_peer": ("one-peer graphs", "its rule counts on messages in both directions, or on fixed weights"),
    "compression": ("compression", "its rule has no form that is known to converge on compressed messages"),
    "byzantine": ("bad agents", "it has no robust rule, and one bad agent can move it anywhere"),
    "clients": ("client sampling", "it needs every agent in every round"),
}
_SAMPLED_ROUNDS, _EXACT_UP_TO = 200, 1500


def require_tolerance(name: str, traits: Traits, network: Network, can_be_forced: bool) -> list[str]:
    """Refuse each condition that it does not survive, or warn of it if the network has ``force``."""
    warnings = []
    for condition in sorted(network.conditions.names - set(traits.survives)):
        what, reason = CONDITIONS[condition]
        if not (network.conditions.force and can_be_forced):
            others = [other for other, kind in shipped_algorithms().items() if condition in kind.traits.survives]
            forcing = " Or set force=true, to watch it fail." * can_be_forced
            reason = reason if can_be_forced else "it needs all its messages, as they were sent, in every round"
            raise InputError(f"{name} does not survive {what}: {reason}. Use {', '.join(others)}.{forcing}")
        warnings.append(f"{name} does not survive {what}, and its result may be wrong: {reason}")
    needs_a_graph = network.conditions.names & {"matching", "trace", "one_peer", "compression", "delay"}
    if needs_a_graph and not traits.uses_graph:
        raise InputError(f"{name} has a coordinator, and only a graph can have {CONDITIONS[min(needs_a_graph)][0]}.")
    return warnings


def exact_survivors(network: Network, has_l1: bool) -> list[str]:
    """The algorithms that reach the optimum under this network's conditions."""
    traits = {name: kind.traits for name, kind in shipped_algorithms().items()}
    exact = {name: own for name, own in traits.items() if own.exact and (own.l1 == "proximal" or not has_l1)}
    return [name for name, own in exact.items() if network.conditions.names <= set(own.survives)]


def unequal_waking(network: Network) -> list[str]:
    sleep, conditions = network.conditions.faults.sleep, network.conditions
    if callable(sleep):
        rates = np.mean([conditions.awake(k + 1) for k in range(_SAMPLED_ROUNDS)], axis=0).mean(1)  # type: ignore[arg-type]
    else:
        rates = 1 - np.ravel(sleep)
    if rates.max() <= (1.3 if callable(sleep) else 1) * rates.min():
        return []
    return ["some agents wake more often, and dgd weighs their data more; diging and aug_dgm stay exact"]


def robust_rule(
    network: Network, name: str | None, tolerates: int | None, on_a_graph: bool
) -> tuple[RobustAggregator | None, list[str]]:
    """With warnings. By default it tolerates as many as the network has, and at least one."""
    conditions = network.conditions
    if conditions.byzantine and conditions.byzantine.attack == "dissensus" and not on_a_graph:
        raise InputError("The dissensus attack parts neighbours, so it needs a graph. Choose another, or use dgd.")
    if name is None and tolerates is None:
        unguarded = "no robust rule is set, so the bad agents decide the result; set algorithm.robust"
        return None, [unguarded] if conditions.byzantine else []
    if others := sorted(conditions.names - {"byzantine", "clients"}):
        raise InputError(
            f"A robust rule counts on hearing everyone as they are, so it takes no {CONDITIONS[others[0]][0]}."
        )
    bad = (network.topology.adjacency @ conditions.bad)[~conditions.bad].max() if on_a_graph else conditions.bad.sum()
    rule = RobustAggregator(
        name or ("clip" if on_a_graph else "nnm"), max(int(bad), 1) if tolerates is None else tolerates
    )
    clients = conditions.clients if isinstance(conditions.clients, int) else network.agents
    heard = int(network.topology.degrees.min()) if on_a_graph else clients
    if rule.tolerates < 0 or heard < 2 * rule.tolerates + 1:
        raise InputError(
            f"To tolerate {rule.tolerates} bad, {'every agent needs' if on_a_graph else 'a round needs'} at least "
            f"{2 * rule.tolerates + 1} {'neighbours' if on_a_graph else 'clients'}, and there are only {heard}. Lower "
            f"algorithm.tolerates, or use {'a denser topology' if on_a_graph else 'more clients'}."
        )
    doubts = {
        f"the rule tolerates {rule.tolerates}, and some agent hears {bad:g} bad ones": bad > rule.tolerates,
        "on unlike data the median can end worse than it began": rule.name == "median",
        "the honest agents are too thinly connected (λ₂ < 4b) to bound the damage; add agents or edges": on_a_graph
        and _connectivity(network) < 4 * rule.tolerates - 1e-9,
    }
    return rule, [doubt for doubt, holds in doubts.items() if holds]


def _connectivity(network: Network) -> float:
    """λ₂ of the honest agents' Laplacian. On a large graph, their least degree bounds it from above."""
    honest = np.flatnonzero(~network.conditions.bad)
    links = network.topology.adjacency[honest][:, honest]
    if not 1 < len(honest) <= _EXACT_UP_TO:
        return float(links.sum(axis=1).min())
    return float(np.linalg.eigvalsh(csgraph.laplacian(links.toarray()))[1])
