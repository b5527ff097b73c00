"""The checks that a private algorithm counts its releases, only post-processes them, and passes an audit.

Each raises ``CheckFailed``, with a message that says what went wrong.
"""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from dptorch.attacks.audit import audit
from dptorch.attacks.observation import observe
from dptorch.checks.cases import DELTA, EPSILON, CheckFailed, Scenario, are_close, build
from dptorch.comm.hooks import Recorder
from dptorch.privacy.mechanism import GaussianMechanism

_AUDIT_ROUNDS = 3  # few, so that each round has a large share of the budget and a leak stands out
_AUDIT_CONFIDENCE = 0.99  # high, since one call of ``check_algorithm`` may run several audits


def check_release_count(scenario: Scenario) -> None:
    """Require that the ledger, the optimizer and the traits agree on the number of releases in a round."""
    declared = scenario.algorithm.traits.count_releases({**scenario.default_settings, **scenario.settings})
    case = build(replace(scenario, private=True))
    case.train(scenario.rounds)
    mechanism = case.optimizer.mechanism
    assert mechanism is not None
    total = sum(mechanism.ledger.most_releases().values())
    one_off = len(mechanism.reserve.released) if isinstance(mechanism, GaussianMechanism) else 0
    per_round = (total - one_off) / scenario.rounds
    if not per_round == declared == case.optimizer.releases_per_round:
        raise CheckFailed(
            f"it makes {per_round:g} in a round, with releases_per_round={case.optimizer.releases_per_round}, and "
            f"Traits.releases gives {declared}."
        )


def check_only_the_mechanism_reads_records(scenario: Scenario) -> None:
    """Require post-processing: if the releases are the same on two inputs, so must the messages and the model be."""
    transcripts = [_transcript_from_pure_noise(replace(scenario, private=True, side=side)) for side in (0, 1)]
    if not are_close(*transcripts):
        raise CheckFailed("a record reaches its messages or its model without noise. Use self.gradient alone.")


def _transcript_from_pure_noise(scenario: Scenario) -> Tensor:
    """Return the solution and all messages, in one vector, of a run whose mechanism releases nothing but its noise."""
    case = build(scenario)
    mechanism = case.optimizer.mechanism
    assert isinstance(mechanism, GaussianMechanism)
    size = case.optimizer.flat().shape[1]
    vars(mechanism)["release"] = lambda *_, **__: mechanism.noise.draw(size)
    vars(mechanism.reserve)["release"] = lambda name, sums, bound: mechanism.noise.draw(sums.shape[1])
    recorder = case.optimizer.network.register_hook(Recorder())
    solution = case.train(scenario.rounds)
    messages = [batch.contents().flatten() for batch in recorder.view]
    return torch.cat([solution.flatten(), *messages])


def check_audit(scenario: Scenario) -> None:
    """Require that an audit of a short private run does not refute its ε."""
    scenario = replace(scenario, rounds=_AUDIT_ROUNDS, private=True)
    trusts_coordinator = scenario.algorithm.traits.trusts_coordinator
    seeds = itertools.count()

    def run(side: int, trials: int) -> dict[str, Tensor]:
        case = build(replace(scenario, trials=trials, side=side, seed=next(seeds)))
        return observe(case.optimizer, case.closure, scenario.rounds, coordinator_only=trusts_coordinator)

    result = audit(run, EPSILON, DELTA, confidence=_AUDIT_CONFIDENCE)
    if result.verdict == "refuted":
        raise CheckFailed(f"at a budget of {EPSILON:g} it shows ε ≥ {result.lower_bound:.3g}, from {result.observed}.")
