"""One call that makes training private."""

import math
from collections.abc import Mapping

from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count
from dptorch.optim.base.defaults import Settings
from dptorch.optim.base.fault_tolerance import CONDITIONS
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.budget import Budget
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.noise import CuratorNoise, IndependentNoise, Noise
from dptorch.problems.objective import Objective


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
    """Route every gradient of an objective through a Gaussian mechanism, and return the mechanism.

    ``mechanism.ledger.epsilon(delta)`` is what has been spent.

    Args:
        optimizer: One of dptorch's, before its first step. Its start and settings must not depend on the data.
        objective: The objective that it will step on.
        rounds: The calls of ``optimizer.step(objective)`` that the budget covers. One more is refused.
        epsilon: The ε of the whole run.
        delta: Its δ.
        clip: The bound on the norm of each record's gradient.
        noise_multiplier: In place of ``epsilon``: the noise's deviation over the sensitivity.
        noise: ``independent``, or ``cancelling`` between agents.
        adversary: Whom cancelling noise must stop: a curious ``agent``, or only an ``eavesdropper``.
        ratio: Shared over own noise; chosen from the graph if None.
        adjacency: Whether a record is hidden against another (``replace``) or against none (``add_remove``).
        coalition: How many curious agents may collude against cancelling noise.
        unit: What is protected: a ``record``, or all those of an ``agent``.
        seed: For tests. Anyone who knows it, or who sees two runs that share it, can remove the noise.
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
    steps = {name: getattr(optimizer, name, None) for name in ("gossip_steps", "clients")}
    steps["robust"] = getattr(optimizer, "rule", None)
    source = noise_for(type(optimizer), objective.network, budget, steps, optimizer.releases_per_round, seed)
    return protect(optimizer, objective, budget, source, rounds, seed)


def require_takes_a_budget(refusal: str | None) -> None:
    if refusal:
        raise InputError(f"This algorithm cannot take a privacy budget: {refusal}.")


def _require_fresh(optimizer: AgentOptimizer, objective: Objective) -> None:
    if optimizer.round or optimizer.mechanism is not None or objective.mechanism is not None:
        raise InputError(
            "make_private must come once, before the first step: the ledger would miss what was sent before. "
            "Make a new optimizer and objective."
        )


def noise_for(
    kind: type[AgentOptimizer], network: Network, budget: Budget, settings: Settings, releases: int, seed: int | None
) -> Noise:
    """``releases`` are those of a round."""
    network.require_agreement(noise=[budget.noise, budget.curious, budget.ratio, seed is None])
    if budget.noise == "independent":
        return (CuratorNoise if kind.traits.trusts_coordinator else IndependentNoise)(network, seed)
    if not kind.can_cancel(releases):
        raise InputError(
            f"Cancelling noise must enter a sum as it is, and {kind.__name__} takes steps of its own before it talks "
            "to its coordinator. Use independent noise, or dp_newton, dgd, or fedavg with one local step."
        )
    _require_cancelling_terms(kind, network, settings)
    steps = None if kind.traits.sums_exactly else settings.get("gossip_steps") or 1
    return CancellingNoise(network, budget.adversary, budget.ratio, steps, seed, budget.coalition)


def _require_cancelling_terms(kind: type[AgentOptimizer], network: Network, settings: Settings) -> None:
    """An awake agent adds the terms of all its edges in the fixed graph, whether their links work or not. So ε stands
    under link failures, changing graphs and compression, and since those keep the mean, the terms cancel too."""
    names = network.conditions.names - {"clients"}
    if "byzantine" in names or any(settings.get(name) is not None for name in ("robust", "tolerates")):
        raise InputError(
            "Cancelling noise assumes that agents follow the protocol, and a robust rule would leave its terms in. Use "
            "independent noise, which holds whatever others send."
        )
    unmatched = names & {"sleep", "leaving", "loss", "delay"} if kind.traits.uses_graph else names
    if unmatched := unmatched | ({"clients"} if settings.get("clients") not in (None, network.agents) else set()):
        raise InputError(
            f"With {CONDITIONS[min(unmatched)][0]}, the terms of cancelling noise no longer cancel, and it does worse "
            "than independent noise. Use privacy.noise=independent."
        )


def sample_rate(objective: Objective) -> float:
    return min((objective.batch_size or math.inf) / float(objective.records.counts.mean()), 1.0)


def calibrated(
    budget: Budget, shares: Mapping[str, float], releases: int, rate: float
) -> tuple[Gaussian, dict[str, Gaussian]]:
    """The event of each gradient, and those of the releases that take ``shares`` beside them."""
    rate, reserved = 1.0 if budget.unit == "agent" else rate, budget.reserve(shares, releases)
    return Gaussian(budget.multiplier(releases, rate, tuple(reserved.values())), rate, budget.adjacency), reserved


def protect(
    optimizer: AgentOptimizer, objective: Objective, budget: Budget, noise: Noise, rounds: int, seed: int | None
) -> GaussianMechanism:
    _require_fresh(optimizer, objective)
    require_count(rounds=rounds)
    network, rate, clip = objective.network, sample_rate(objective), 1.0 if budget.clip is None else budget.clip
    releases = rounds * optimizer.releases_per_round
    event, reserved = calibrated(budget, optimizer.reserved_shares(vars(optimizer), budget), releases, rate)
    # The accounting of shared noise holds only if every rank adds its part at the same scale.
    scales = [f"{release.noise_multiplier:.10g}" for release in (event, *reserved.values())]
    network.require_agreement(privacy=[*scales, rate, budget.adjacency, budget.unit, clip, noise.description])
    objective.require_separable()
    objective.shorten_rows(budget.row_norm)
    mechanism = GaussianMechanism(
        network,
        objective.records.counts,
        clip,
        event,
        max_releases=releases,
        noise=noise,
        seed=seed,
        budget=budget,
        tiles=objective.tiles,
        reserved=reserved,
        batch_rate=rate,
    )
    objective.mechanism = optimizer.mechanism = mechanism
    optimizer.private_objective = objective
    return mechanism
