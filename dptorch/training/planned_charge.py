"""What a task will release, worked out before it sends anything."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.optim.private import calibrated
from dptorch.privacy.accounting.accountants import Releases
from dptorch.privacy.accounting.events import Event, Gaussian
from dptorch.privacy.accounting.parallel import as_private_as, beyond
from dptorch.privacy.lasting_budget.charges import Charge
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.noise import CuratorNoise, IndependentNoise
from dptorch.tasks.agents import grouping_of_units
from dptorch.tasks.task import Task

_SCHEMA_WAS_CHARGED = "the run that learned the schema was charged to this ledger too, or read other records"


def schema_releases(task: Task) -> tuple[Gaussian, ...]:
    """Return the releases of the task's private preprocessing, which all its trials share."""
    return () if task.preprocessing is None else tuple(task.preprocessing.reserve.events.values())


def planned_charge(task: Task, for_the_schema: Sequence[Gaussian], folder: Path | None = None) -> Charge:
    """Return the charge for the whole run, or raise an error if it has no proven guarantee for records.

    Args:
        task: The task, or the one that stands in for it until its schema is learned.
        for_the_schema: The releases of the run's private schema.
        folder: The run's folder, by which a reader of the ledger finds it.
    """
    config = task.config
    guarantee = task.guarantee
    mechanism = _chargeable_mechanism(task)
    event = mechanism.event
    one_off = mechanism.reserve.events
    gradients = mechanism.max_releases
    assert gradients is not None
    if task.preprocessing is not None:  # the stand-in's noise was calibrated as if the schema cost nothing
        budget = config.privacy.budget()
        assert budget is not None
        budget = replace(budget, spent=tuple(for_the_schema))
        shares = task.optimizer.reserved_shares(vars(task.optimizer), budget)
        event, one_off = calibrated(budget, shares, gradients, event.sample_rate)
    of_a_trial = Counter[Event](one_off.values()) + Counter({event: gradients})
    releases = Counter(_of_all_trials(of_a_trial, config.trials, for_the_schema))
    if config.privacy.evaluate:
        on_training_records = _of_all_trials(of_a_trial, 1, for_the_schema)
        of_the_metrics = as_private_as(on_training_records, config.privacy.delta, event.adjacency)
        releases.update(beyond({of_the_metrics: 1}, on_training_records))
    assumptions = list(guarantee.assumptions)
    if guarantee.earlier_releases:
        assumptions.append(_SCHEMA_WAS_CHARGED)
    return Charge(
        run=_in_words(config, folder),
        releases=releases,
        unit=mechanism.unit,
        adjacency=event.adjacency,
        grouping=grouping_of_units(task.config, task.network.agents),
        noise=_kind_of_noise(mechanism),
        adversaries=(str(guarantee.adversary),),
        assumptions=tuple(assumptions),
        is_seeded=task.noise_seed is not None,
    )


def released(task: Task, for_the_schema: Sequence[Gaussian]) -> Releases:
    """Return what the task's mechanism has really released so far, for the worst-off agent in all trials."""
    of_a_trial = Counter(_chargeable_mechanism(task).ledger.most_releases()) - Counter[Event](for_the_schema)
    return _of_all_trials(of_a_trial, task.config.trials, for_the_schema)


def _of_all_trials(of_a_trial: Releases, trials: int, for_the_schema: Sequence[Gaussian]) -> Releases:
    return Counter[Event](for_the_schema) + Counter({event: count * trials for event, count in of_a_trial.items()})


def _chargeable_mechanism(task: Task) -> GaussianMechanism:
    name = task.config.algorithm.name
    mechanism = task.optimizer.mechanism
    if not task.config.learns:
        raise InputError(
            f"A ledger protects whole records, and {name} hides only a bounded change of its input, so it cannot be "
            "charged to one. Leave privacy.ledger out."
        )
    if task.guarantee.kind == "claimed":
        raise InputError(
            f"The ε of {name} is only claimed, so it cannot be charged to a ledger. Choose an algorithm with a proof, "
            "such as dp_dzoa or dp_newton."
        )
    if not isinstance(mechanism, GaussianMechanism):
        raise InputError(
            f"{name} would run with no privacy budget, which no ledger can pay for. Give privacy.epsilon and an "
            "algorithm that takes it, or run it on public data without privacy.ledger."
        )
    return mechanism


def _kind_of_noise(mechanism: GaussianMechanism) -> str:
    if isinstance(mechanism.noise, CuratorNoise):
        return "curator"
    return "independent" if isinstance(mechanism.noise, IndependentNoise) else "cancelling"


def _in_words(config: Config, folder: Path | None) -> str:
    words = f"{config.problem.name} by {config.algorithm.name}"
    if config.learns_its_schema:
        words += ", private schema"
    if config.trials > 1:
        words += f", {config.trials} trials"
    return words if folder is None else f"{words}, in {folder}"
