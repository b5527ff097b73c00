"""The checks that an algorithm converges, keeps its trials apart, uses the network and resumes.

Each raises ``CheckFailed``, with a message that says what to change.
"""

import io
import pickle
from dataclasses import replace

import torch
from torch import Tensor

from dptorch.checks.cases import CheckFailed, Scenario, are_close, build
from dptorch.comm.hooks import Messages
from dptorch.errors import InputError
from dptorch.problems.objective import Objective

_MOST_ROUNDS = 3000
_ROUNDS_BETWEEN_LOOKS = 50
_L1 = 0.1  # the penalty for an algorithm that takes one
_LONGEST_QUOTED_ERROR = 120  # characters

# The largest error allowed in any coordinate of any agent's solution.
_EXACT_TOLERANCE = 1e-6
_INEXACT_TOLERANCE = 0.05
_INEXACT_TOLERANCE_AMONG_FAULTS = 0.1


def check_convergence(scenario: Scenario) -> None:
    """Require the accuracy that the traits promise on a smooth problem, and on a non-smooth one if it takes ℓ1."""
    traits = scenario.algorithm.traits
    _require_convergence(scenario, _EXACT_TOLERANCE if traits.exact else _INEXACT_TOLERANCE)
    if traits.l1:
        is_exact = traits.exact and traits.l1 == "proximal"
        _require_convergence(replace(scenario, l1=_L1), _EXACT_TOLERANCE if is_exact else _INEXACT_TOLERANCE)


def check_convergence_on_an_imperfect_network(scenario: Scenario) -> None:
    """Require convergence under the scenario's condition. Byzantine agents leave no algorithm exact."""
    is_exact = scenario.algorithm.traits.exact and scenario.condition != "byzantine"
    _require_convergence(scenario, _EXACT_TOLERANCE if is_exact else _INEXACT_TOLERANCE_AMONG_FAULTS)


def _require_convergence(scenario: Scenario, tolerance: float) -> None:
    """Raise an error unless all agents that are honest and stay come within ``tolerance`` of the optimum."""
    case = build(replace(scenario, rounds=_MOST_ROUNDS))
    is_counted = torch.as_tensor(case.optimizer.network.conditions.counted)
    for _ in range(_MOST_ROUNDS // _ROUNDS_BETWEEN_LOOKS):
        solution = case.train(_ROUNDS_BETWEEN_LOOKS)
        error = float((solution - case.optimum)[is_counted].abs().max())
        if error < tolerance:
            return
    raise CheckFailed(
        f"after {_MOST_ROUNDS} rounds with l1={scenario.l1:g} it is {error:.3g} from the optimum, and its traits "
        f"promise {tolerance:g}. Check its rule and choose_defaults, or its traits exact, l1 and survives."
    )


def check_trials_are_independent(scenario: Scenario) -> None:
    """Require that the first of two trials ends the same, whether or not the second one's messages are disturbed."""
    scenario = replace(scenario, trials=2)
    calm = build(scenario)
    disturbed = build(scenario)
    disturbed.optimizer.network.register_hook(_disturb_the_second_trial)
    first_trial = slice(0, None, scenario.trials)
    if not are_close(calm.train(scenario.rounds)[first_trial], disturbed.train(scenario.rounds)[first_trial]):
        raise CheckFailed("one trial changes another. Reduce over a row alone, and draw from self.streams.")


def _disturb_the_second_trial(sent: Messages) -> Tensor:
    """Shift each value by another amount, since equal shifts would cancel in mixing."""
    shifts = torch.arange(1, len(sent.payload) + 1)[:, None, None]
    scale_by_trial = torch.tensor([[0.0], [1.0]])
    return sent.payload + scale_by_trial * shifts


def check_only_the_network_is_used(scenario: Scenario) -> None:
    """Require that a record of agent 0 changes no other agent, when every message is replaced by zeros."""
    if scenario.takes_a_budget:
        scenario = replace(scenario, private=True)
    else:  # its default step size would follow the changed record, so both inputs take that of the first
        chosen = build(replace(scenario, side=0)).optimizer.chosen
        scenario = replace(scenario, settings={**chosen, **scenario.settings})

    def solutions_of_the_others(side: int) -> Tensor:
        case = build(replace(scenario, side=side))
        case.optimizer.network.register_hook(lambda sent: torch.zeros_like(sent.payload))
        return case.train(scenario.rounds)[1:]

    if not are_close(solutions_of_the_others(0), solutions_of_the_others(1)):
        raise CheckFailed("with every message silenced, one agent's records still reach the others. Use self.network.")


def check_resuming(scenario: Scenario) -> None:
    """Require that a run saved halfway, and loaded into one with another seed, ends the same to the last bit."""
    scenario = replace(scenario, trials=2, private=scenario.takes_a_budget)
    half = scenario.rounds // 2
    original = build(scenario)
    resumed = build(replace(scenario, seed=1))
    original.train(half)

    file = io.BytesIO()
    objective_state = original.closure.state_dict() if isinstance(original.closure, Objective) else None
    torch.save([original.optimizer.flat(), original.optimizer.state_dict(), objective_state], file)
    file.seek(0)
    try:
        parameters, optimizer_state, objective_state = torch.load(file, weights_only=True)
        resumed.optimizer.assign(parameters)
        resumed.optimizer.load_state_dict(optimizer_state)
    except (InputError, pickle.UnpicklingError) as error:
        cause = str(error)[:_LONGEST_QUOTED_ERROR]
        raise CheckFailed(f"its state does not load ({cause}). Keep tensors and numbers in self.memory.") from None
    if isinstance(resumed.closure, Objective):
        resumed.closure.load_state_dict(objective_state)

    if not torch.equal(original.train(half), resumed.train(half)):
        raise CheckFailed(
            "it ends elsewhere after loading a state_dict. Keep all state in self.memory and self.streams."
        )
