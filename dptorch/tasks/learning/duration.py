"""How many rounds a learning run takes: a fixed number, or as many as its test of optimality needs."""

import math
from dataclasses import dataclass

from dptorch.autotune.rounds import default_rounds, rounds_for_the_budget
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.tasks.learning.models.kinds import Model
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.persons import protects_persons
from dptorch.tasks.learning.stopping import Stopping, round_cap
from dptorch.tasks.resumed_run import ResumedRun


@dataclass(frozen=True)
class Duration:
    """The length of a run.

    Attributes:
        rounds: The rounds to take, or their cap if it ``ends_by_a_test``.
        stopping: The test of optimality, if one applies. It also judges a run of fixed length.
        ends_by_a_test: Whether the run stops as soon as that test passes.
    """

    rounds: int
    stopping: Stopping | None
    ends_by_a_test: bool


def plan_duration(
    config: Config, model: Model, keeps_data: bool, resumed: ResumedRun, squared_norm: float | None
) -> Duration:
    """Return the length of the run. With a budget it follows from public values alone, such as a typical ‖x‖²."""
    if sum(length is not None for length in (config.rounds, config.epochs, config.max_rounds)) > 1:
        raise InputError("Give only one of rounds, epochs and max_rounds.")
    kind = algorithm_class(config)
    stopping = None
    if isinstance(model, LinearModel) and shares_raw_sums(config, model, keeps_data):
        stopping = Stopping(model.objective, config.tol)
    if stopping is None and config.tol is not None:
        raise InputError(_no_early_stop(config, "tol"))

    # An average of the last iterates, or the noise of mini-batches, needs the rounds to be fixed.
    is_fixed = config.rounds or config.epochs or config.batch_size or config.algorithm.settings.get("average")
    if stopping is not None and not is_fixed:
        return Duration(config.max_rounds or round_cap(kind.traits, stopping.objective), stopping, ends_by_a_test=True)
    if config.max_rounds is not None:
        raise InputError(_no_early_stop(config, "max_rounds"))
    if config.epochs:
        return Duration(_rounds_of_epochs(config, config.epochs, model), stopping, ends_by_a_test=False)
    rounds = config.rounds or resumed.rounds or _default_rounds(config, model, squared_norm)
    return Duration(rounds, stopping, ends_by_a_test=False)


def _default_rounds(config: Config, model: Model, squared_norm: float | None) -> int:
    kind = algorithm_class(config)
    if not isinstance(model, LinearModel):
        return default_rounds(kind, None)
    rounds = default_rounds(kind, model.loss)
    budget = config.privacy.budget()
    has_a_step = (config.algorithm.settings | config.algorithm.args).get("lr") is not None
    if budget is None or has_a_step or kind.traits.budget != "certified":
        return rounds
    return rounds_for_the_budget(rounds, model.objective, budget, squared_norm or model.objective.width)


def shares_raw_sums(config: Config, model: Model, keeps_data: bool) -> bool:
    """Return whether the model is linear and smooth, and the ranks may add up all the agents' raw gradients.

    Neither a budget nor a method that hides its gradients allows that.
    """
    hides_gradients = keeps_data and algorithm_class(config).traits.hides_gradients
    if config.privacy.has_budget or hides_gradients or not model.objective.network.conditions.counted.all():
        return False
    return isinstance(model, LinearModel) and model.objective.loss.smooth


def _no_early_stop(config: Config, key: str) -> str:
    if config.privacy.has_budget:
        return f"A private run never stops on its data, so leave {key} out. Its length is set by rounds."
    return f"{key} is for a smooth linear model on full batches, which stops when it is optimal. Give rounds instead."


def _rounds_of_epochs(config: Config, epochs: float, model: Model) -> int:
    """Return the rounds in which an agent of the mean size passes over its records, or persons, ``epochs`` times."""
    local_epochs = (config.algorithm.settings | config.algorithm.args).get("local_epochs")
    if local_epochs:
        return math.ceil(epochs / local_epochs)
    records = float(model.objective.records.counts_of("person" if protects_persons(config) else "record").mean())
    batch = min(config.batch_size or records, records)
    gradients_in_a_round = algorithm_class(config).traits.count_releases(
        config.algorithm.settings | config.algorithm.args
    )
    return math.ceil(round(epochs * records / (batch * gradients_in_a_round), 9))  # rounding must not add a round
