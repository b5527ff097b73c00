"""The entry point of the conformance tests, which picks the checks that an algorithm's traits call for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from dptorch.checks import correctness, privacy
from dptorch.checks.cases import CheckFailed, Scenario
from dptorch.errors import BudgetExceeded, InputError
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.traits import Traits

_SHORT_RUN_ROUNDS = 6  # for the checks that compare two runs, and do not wait for convergence
_AUDITED_CONDITIONS = ("sleep", "clients")  # under these an agent skips releases, and is charged less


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
    scenario = Scenario(algorithm, settings, _SHORT_RUN_ROUNDS)
    checks = _checks_for(algorithm.traits)
    failures = []
    for name, check in checks.items():
        try:
            check(scenario)
        except (CheckFailed, BudgetExceeded) as error:
            failures.append(f"{name}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{algorithm.__name__} does not do what it declares.", *failures]))
    return list(checks)


def _checks_for(traits: Traits) -> dict[str, Callable[[Scenario], None]]:
    """Return the checks that apply to an algorithm with these traits, by name."""
    checks: dict[str, Callable[[Scenario], None]] = {
        "convergence": correctness.check_convergence,
        "trials": correctness.check_trials_are_independent,
        "resuming": correctness.check_resuming,
    }
    if traits.solves == "learning":
        checks["network"] = correctness.check_only_the_network_is_used
    if traits.privacy_refusal is None:
        checks["releases"] = privacy.check_release_count
        checks["mechanism"] = privacy.check_only_the_mechanism_reads_records
    if traits.budget == "certified":
        checks["audit"] = privacy.check_audit
    for condition in traits.survives:
        checks[f"survives {condition}"] = partial(_check_survival, condition)
    return checks


def _check_survival(condition: str, scenario: Scenario) -> None:
    """Repeat the checks that an imperfect network can break, on one with this ``condition``."""
    scenario = replace(scenario, condition=condition)
    correctness.check_convergence_on_an_imperfect_network(scenario)
    correctness.check_resuming(scenario)
    if scenario.takes_a_budget:
        privacy.check_only_the_mechanism_reads_records(scenario)
        if condition in _AUDITED_CONDITIONS:
            privacy.check_audit(scenario)
