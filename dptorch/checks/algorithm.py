"""check_algorithm."""

import io
import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor

from dptorch.attacks.audit import audit
from dptorch.attacks.observation import observe
from dptorch.checks.cases import DELTA, EPSILON, Case, Trial, build
from dptorch.comm.hooks import Messages, Recorder
from dptorch.errors import BudgetExceeded, InputError
from dptorch.optim.base.keys import keys_of
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.objective import Objective

_MOST_ROUNDS, _FEW_ROUNDS = 3000, 6
_EXACT, _NEAR, _NEAR_AMONG_FAULTS = 1e-6, 0.05, 0.1


class _Broken(Exception):
    pass


def check_algorithm(algorithm: type[AgentOptimizer], **settings: Any) -> list[str]:
    """Hold ``algorithm``, with these ``settings`` over its defaults, to its traits. Return the checks that it passed.

    On a small problem, it must reach the optimum as nearly as it declares, keep trials apart, reach other agents
    through the network alone, and continue exactly from a ``state_dict``. If it takes a budget, it must also make
    the releases that it declares, read records through the mechanism alone, and pass an audit. It must converge and
    resume under each condition that it ``survives``. An AssertionError names every check that failed. Passing is
    evidence, and no proof of privacy.

    Args:
        algorithm: A subclass of ``AgentOptimizer``.
        settings: Values for its keys, in place of the defaults.
    """
    if not (isinstance(algorithm, type) and issubclass(algorithm, AgentOptimizer)):
        raise InputError("check_algorithm takes a subclass of dptorch.AgentOptimizer.")
    trial, checks, failures = Trial(algorithm, settings, _FEW_ROUNDS), _checks_for(algorithm), []
    for name, check in checks.items():
        try:
            check(trial)
        except (_Broken, BudgetExceeded) as error:
            failures.append(f"{name}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{algorithm.__name__} does not do what it declares.", *failures]))
    return list(checks)


def _checks_for(algorithm: type[AgentOptimizer]) -> dict[str, Callable[[Trial], None]]:
    traits = algorithm.traits
    checks: dict[str, Callable[[Trial], None]] = {
        "convergence": _converges,
        "trials": _keeps_trials_apart,
        "resuming": _resumes,
    }
    if traits.solves == "learning":
        checks["network"] = _talks_through_the_network
    if traits.privacy_refusal is None:
        checks |= {"releases": _counts_its_releases, "mechanism": _reads_through_the_mechanism}
    if traits.budget == "certified":
        checks["audit"] = _passes_the_audit
    return checks | {f"survives {condition}": partial(_survives, condition) for condition in traits.survives}


def _survives(condition: str, trial: Trial) -> None:
    """Bad agents leave no method exact."""
    trial = replace(trial, condition=condition)
    _comes_within(_EXACT if trial.kind.traits.exact and condition != "byzantine" else _NEAR_AMONG_FAULTS, trial)
    _resumes(trial)
    if _takes_a_budget(trial):
        _reads_through_the_mechanism(trial)
    if _takes_a_budget(trial) and condition in ("sleep", "clients"):
        _passes_the_audit(trial)


def _train(case: Case, rounds: int) -> Tensor:
    for _ in range(rounds):
        case.optimizer.step(case.closure)
    return case.optimizer.solution


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, rtol=1e-9, atol=1e-12)


def _converges(trial: Trial) -> None:
    traits = trial.kind.traits
    for l1 in (0.0, 0.1) if traits.l1 else (0.0,):
        is_exact = traits.exact and (not l1 or traits.l1 == "proximal")
        _comes_within(_EXACT if is_exact else _NEAR, replace(trial, l1=l1))


def _comes_within(tolerance: float, trial: Trial) -> None:
    case = build(replace(trial, rounds=_MOST_ROUNDS))
    counted = torch.as_tensor(case.optimizer.network.conditions.counted)
    errors = (float((_train(case, 50) - case.optimum)[counted].abs().max()) for _ in range(_MOST_ROUNDS // 50))
    if not any((error := found) < tolerance for found in errors):
        raise _Broken(
            f"after {_MOST_ROUNDS} rounds with l1={trial.l1:g} it is {error:.3g} from the optimum, and its traits "
            f"promise {tolerance:g}. Check its rule and its stable_step, or its traits exact, l1 and survives."
        )


def _keeps_trials_apart(trial: Trial) -> None:
    def disturb_the_second(sent: Messages) -> Tensor:
        return sent.payload + torch.tensor([[0.0], [1.0]]) * torch.arange(1, len(sent.payload) + 1)[:, None, None]

    calm, disturbed = (build(replace(trial, trials=2)) for _ in range(2))
    disturbed.optimizer.network.register_hook(disturb_the_second)
    if not _same(_train(calm, trial.rounds)[::2], _train(disturbed, trial.rounds)[::2]):
        raise _Broken("one trial changes another. Reduce over a row alone, and draw from self.streams.")


def _talks_through_the_network(trial: Trial) -> None:
    cases = [build(replace(trial, side=side, private=_takes_a_budget(trial))) for side in (0, 1)]
    if not _takes_a_budget(trial):  # its default step would follow the changed record
        cases = [
            build(replace(trial, side=side, settings={**cases[0].optimizer.chosen, **trial.settings}))
            for side in (0, 1)
        ]
    for case in cases:
        case.optimizer.network.register_hook(lambda sent: torch.zeros_like(sent.payload))
    if not _same(*(_train(case, trial.rounds)[1:] for case in cases)):
        raise _Broken("with every message silenced, one agent's records still reach the others. Use self.network.")


def _takes_a_budget(trial: Trial) -> bool:
    return trial.kind.traits.budget == "certified"


def _resumes(trial: Trial) -> None:
    trial = replace(trial, trials=2, private=_takes_a_budget(trial))
    first, second, file = build(trial), build(replace(trial, seed=1)), io.BytesIO()
    _train(first, trial.rounds // 2)
    objective = first.closure.state_dict() if isinstance(first.closure, Objective) else None
    torch.save([first.optimizer.flat(), first.optimizer.state_dict(), objective], file)
    try:
        parameters, state, objective = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        second.optimizer.assign(parameters)
        second.optimizer.load_state_dict(state)
    except (InputError, pickle.UnpicklingError) as error:
        raise _Broken(
            f"its state does not load ({str(error)[:120]}). Keep tensors and numbers in self.memory."
        ) from None
    if isinstance(second.closure, Objective):
        second.closure.load_state_dict(objective)
    if not torch.equal(*(_train(case, trial.rounds // 2) for case in (first, second))):
        raise _Broken("it ends elsewhere after loading a state_dict. Keep all state in self.memory and self.streams.")


def _counts_its_releases(trial: Trial) -> None:
    defaults = {name: key.default for name, key in keys_of(trial.kind).items()}
    declared = trial.kind.traits.count_releases({**defaults, **trial.settings})
    case = build(replace(trial, private=True))
    _train(case, trial.rounds)
    assert case.optimizer.mechanism is not None
    mechanism = case.optimizer.mechanism
    reserved = len(mechanism.reserve.released) if isinstance(mechanism, GaussianMechanism) else 0
    made = (sum(mechanism.ledger.most_releases().values()) - reserved) / trial.rounds
    if not made == declared == case.optimizer.releases_per_round:
        raise _Broken(
            f"it makes {made:g} in a round, with releases_per_round={case.optimizer.releases_per_round}, and "
            f"Traits.releases gives {declared}."
        )


def _reads_through_the_mechanism(trial: Trial) -> None:
    """If the releases are the same on two inputs, so must everything else be."""

    def transcript(side: int) -> Tensor:
        case = build(replace(trial, private=True, side=side))
        mechanism, x = case.optimizer.mechanism, case.optimizer.flat()
        assert isinstance(mechanism, GaussianMechanism)
        vars(mechanism)["release"] = lambda *_, **__: mechanism.noise.draw(x.shape[1])
        vars(mechanism.reserve)["release"] = lambda name, sums, bound: mechanism.noise.draw(sums.shape[1])
        recorder = case.optimizer.network.register_hook(Recorder())
        solution = _train(case, trial.rounds)
        return torch.cat([solution.flatten(), *(batch.contents().flatten() for batch in recorder.view)])

    if not _same(transcript(0), transcript(1)):
        raise _Broken("a record reaches its messages or its model without noise. Use self.gradient alone.")


def _passes_the_audit(trial: Trial) -> None:
    seeds, rounds = count(), 3

    def run(side: int, trials: int) -> dict[str, Tensor]:
        case = build(replace(trial, rounds=rounds, trials=trials, private=True, side=side, seed=next(seeds)))
        return observe(case.optimizer, case.closure, rounds, coordinator_only=trial.kind.traits.trusts_coordinator)

    result = audit(run, EPSILON, DELTA, confidence=0.99)
    if result.verdict == "refuted":
        raise _Broken(f"at a budget of {EPSILON:g} it shows ε ≥ {result.lower_bound:.3g}, from {result.observed}.")
