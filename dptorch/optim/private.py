"""This module attaches a Gaussian mechanism to an optimizer and its objective, which makes training private."""

import math
import warnings
from collections.abc import Mapping

from dptorch.comm.network import Network
from dptorch.data.person_ids import repeat_warning
from dptorch.errors import InputError, require_count
from dptorch.optim.base.defaults import Settings
from dptorch.optim.base.fault_tolerance import CONDITIONS
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.robust_aggregation import RobustAggregation
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.budget import Budget
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.noise import CuratorNoise, IndependentNoise, Noise
from dptorch.problems.objective import Objective

# Under these conditions one end of an edge adds its term of the correlated noise, and the opposite term goes missing.
_UNMATCHED_ON_A_GRAPH = {"sleep", "leaving", "loss", "delay"}


def make_private(
    optimizer: AgentOptimizer,
    objective: Objective,
    *,
    rounds: int,
    epsilon: float | None = None,
    delta: float = 1e-5,
    clip: float = 1.0,
    noise_multiplier: float | None = None,
    noise: str = "independent",
    adversary: str = "agent",
    ratio: float | None = None,
    adjacency: str = "replace",
    seed: int | None = None,
    coalition: int | None = None,
    unit: str = "record",
) -> GaussianMechanism:
    """Route every gradient of an objective through a Gaussian mechanism, as DP-SGD does, and return the mechanism.

    ``mechanism.ledger.epsilon(delta)`` is what has been spent.

    Args:
        optimizer: One of dptorch's, before its first step. Its start and settings must not depend on the data.
        objective: The objective that it will step on.
        rounds: The calls of ``optimizer.step(objective)`` that the budget covers. One more is refused.
        epsilon: The ε of the whole run.
        delta: Its δ.
        clip: The clipping norm, which bounds each per-sample gradient.
        noise_multiplier: In place of ``epsilon``: the noise's standard deviation over the sensitivity. That is 2·clip
            for a replacement, so the same number gives twice the noise of Opacus, unless ``adjacency`` is add_remove.
        noise: ``independent`` for local DP at each agent, or ``cancelling`` for correlated noise between agents.
        adversary: Whom correlated noise must stop: a curious ``agent``, or only an ``eavesdropper``.
        ratio: The correlated noise over each agent's own noise; chosen from the graph if None.
        adjacency: Whether a record is hidden against another (``replace``) or against none (``add_remove``).
        seed: For tests. Anyone who knows it, or who sees two runs that share it, can remove the noise.
        coalition: How many curious agents may collude against correlated noise.
        unit: What is protected: a ``record``; all those of a ``person``, as the ``persons`` of ``Records`` name them;
            or for client-level DP all those of an ``agent``.
    """
    if not isinstance(optimizer, AgentOptimizer) or not isinstance(objective, Objective):
        raise InputError("make_private needs one of dptorch's optimizers and objectives. For plain SGD, use FedAvg.")
    require_takes_a_budget(optimizer.refuses_privacy)
    budget = Budget(
        epsilon,
        delta,
        clip=clip,
        noise_multiplier=noise_multiplier,
        noise=noise,
        adversary=adversary,
        ratio=ratio,
        adjacency=adjacency,
        coalition=coalition,
        unit=unit,
    )
    _require_fresh(optimizer, objective)
    optimizer.plan_releases(objective, unit)
    settings = {
        "gossip_steps": getattr(optimizer, "gossip_steps", None),
        "clients": optimizer.clients,
        "robust": optimizer._robust_aggregator(),
    }
    source = noise_for(type(optimizer), objective.network, budget, settings, optimizer.releases_per_round, seed)
    return protect(optimizer, objective, budget, source, rounds, seed)


def require_takes_a_budget(refusal: str | None) -> None:
    """Raise an error if an algorithm has a reason to refuse a privacy budget."""
    if refusal:
        raise InputError(f"This algorithm cannot take a privacy budget: {refusal}.")


def _require_fresh(optimizer: AgentOptimizer, objective: Objective) -> None:
    """Raise an error if the optimizer has taken a step, or if either has a mechanism already."""
    if optimizer.round or optimizer.mechanism is not None or objective.mechanism is not None:
        raise InputError(
            "make_private must come once, before the first step: the ledger would miss what was sent before. "
            "Make a new optimizer and objective."
        )


def noise_for(
    kind: type[AgentOptimizer], network: Network, budget: Budget, settings: Settings, releases: int, seed: int | None
) -> Noise:
    """Return the source of noise that the budget asks for, for an algorithm that makes ``releases`` in a round."""
    network.require_agreement(noise=[budget.noise, budget.curious, budget.ratio, seed is None])
    if budget.noise == "independent":
        if kind.traits.trusts_coordinator:
            return CuratorNoise(network, seed)
        return IndependentNoise(network, seed)
    if not kind.can_cancel(releases):
        raise InputError(
            f"Cancelling noise must enter a sum as it is, and {kind.__name__} takes steps of its own before it talks "
            "to its coordinator. Use independent noise, or dp_newton, dgd, or fedavg with one local step."
        )
    _require_cancelling_terms(kind, network, settings)
    gossip_steps = None if kind.traits.sums_exactly else settings.get("gossip_steps") or 1
    return CancellingNoise(network, budget.adversary, budget.ratio, gossip_steps, seed, budget.coalition)


def _require_cancelling_terms(kind: type[AgentOptimizer], network: Network, settings: Settings) -> None:
    """Raise an error unless the terms of correlated noise cancel under this network's conditions.

    An awake agent adds the terms of all its edges in the fixed graph, whether their links work or not. So ε stands
    under link failures, time-varying graphs and compression, and since those keep the mean, the terms cancel too.
    """
    unmatched = set(network.conditions.names) - {"clients"}
    if "byzantine" in unmatched or RobustAggregation.is_requested(settings):
        raise InputError(
            "Cancelling noise assumes that agents follow the protocol, and a robust rule would leave its terms in. Use "
            "independent noise, which holds whatever others send."
        )
    if kind.traits.uses_graph:
        unmatched &= _UNMATCHED_ON_A_GRAPH
    if settings.get("clients") not in (None, network.agents):
        unmatched.add("clients")
    if unmatched:
        description, _ = CONDITIONS[min(unmatched)]
        raise InputError(
            f"With {description}, the terms of cancelling noise no longer cancel, and it does worse "
            "than independent noise. Use privacy.noise=independent."
        )


def sample_rate(objective: Objective, unit: str = "record") -> float:
    """Return the probability that a record, or a person if that is the ``unit``, is in a batch."""
    batch_size = objective.batch_size or math.inf
    return min(batch_size / float(objective.records.counts_of(unit).mean()), 1.0)


def calibrated(
    budget: Budget, shares: Mapping[str, float], releases: int, rate: float
) -> tuple[Gaussian, dict[str, Gaussian]]:
    """Return the event of each of ``releases`` gradients, and those of the statistics that take ``shares`` too."""
    if budget.unit == "agent":
        rate = 1.0  # sampling records amplifies nothing for a whole agent
    reserved = budget.reserve(shares, releases)
    multiplier = budget.multiplier(releases, rate, tuple(reserved.values()))
    return Gaussian(multiplier, rate, budget.adjacency), reserved


def _warn_of_unprotected_persons(objective: Objective, budget: Budget) -> None:
    persons = objective.records.persons
    if persons is not None and budget.unit == "record":
        for line in repeat_warning("persons", persons.most_records, "give unit='person'"):
            warnings.warn(line.removeprefix("Warning: "), stacklevel=4)


def protect(
    optimizer: AgentOptimizer, objective: Objective, budget: Budget, noise: Noise, rounds: int, seed: int | None
) -> GaussianMechanism:
    """Calibrate a mechanism to the budget, attach it to the optimizer and the objective, and return it."""
    _require_fresh(optimizer, objective)
    require_count(rounds=rounds)
    network = objective.network
    rate = sample_rate(objective, budget.unit)
    clip = 1.0 if budget.clip is None else budget.clip
    optimizer.plan_releases(objective, budget.unit)
    releases = rounds * optimizer.releases_per_round
    shares = optimizer.reserved_shares(vars(optimizer), budget)
    event, reserved = calibrated(budget, shares, releases, rate)
    # The accounting of correlated noise holds only if every rank adds its part at the same scale.
    scales = [f"{release.noise_multiplier:.10g}" for release in (event, *reserved.values())]
    network.require_agreement(privacy=[*scales, rate, budget.adjacency, budget.unit, clip, noise.description])
    _warn_of_unprotected_persons(objective, budget)
    objective.require_separable()
    objective.shorten_rows(budget.row_norm)
    mechanism = GaussianMechanism(
        network,
        objective.records.counts_of(budget.unit),
        clip,
        event,
        max_releases=releases,
        noise=noise,
        seed=seed,
        budget=budget,
        tiles=objective.tiles,
        reserved=reserved,
        batch_rate=rate,
        persons=objective.records.persons if budget.unit == "person" else None,
    )
    objective.mechanism = mechanism
    optimizer.mechanism = mechanism
    optimizer.private_objective = objective
    return mechanism
