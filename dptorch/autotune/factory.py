"""This factory makes an optimizer with the defaults that a run would choose.

It runs the stages in order. The rules themselves are in ``step_size.py`` and ``clipping_norm.py``.
"""

from dataclasses import replace
from typing import Any, Generic, TypeVar

from dptorch._compat.default_hooks import tuner_for
from dptorch._compat.private_defaults import allow_earlier_states
from dptorch._utils.importing import construct
from dptorch.autotune import clipping_norm, step_size
from dptorch.autotune.inputs import OptimizerSpec, PublicStatistics
from dptorch.autotune.key_defaults import with_key_defaults
from dptorch.autotune.signal_to_noise import linear_signal, record_shift, weak_signal_warnings
from dptorch.autotune.situation import situation_of
from dptorch.errors import InputError, require_count
from dptorch.optim.base.defaults import Settings, rounded
from dptorch.optim.base.keys import inherited_defaults, keys_of, own_arguments
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.subclasses import user_classes, user_defines
from dptorch.optim.base.tuning import Signal, Tuning
from dptorch.optim.private import noise_for, protect, require_takes_a_budget
from dptorch.privacy.budget import Budget
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.objective import Objective

__all__ = ["OptimizerSpec", "PublicStatistics", "instantiate", "make_optimizer", "tuned_optimizer"]

Kind = TypeVar("Kind", bound=AgentOptimizer)

_PRIVATE_AVERAGE = 0.5  # the share of the last rounds that a private run averages, unless another is chosen


def make_optimizer(
    algorithm: type[Kind],
    objective: Objective,
    *,
    rounds: int,
    budget: Budget | None = None,
    target_center: float = 0.0,
    target_scale: float = 1.0,
    squared_norm: float | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Kind:
    """Return an optimizer that is set up as ``dptorch run`` would set it up.

    What you leave out is chosen, and listed in the optimizer's ``chosen``. Without a budget the learning rate comes
    from the records' curvature. With one, the defaults come from public statistics alone.

    Args:
        algorithm: The optimizer's class.
        objective: What it will step on.
        rounds: The rounds that it will take.
        budget: With one, this also calls ``make_private``.
        target_center: A public estimate of the mean of a numeric target.
        target_scale: The same for its spread.
        squared_norm: The same for a typical row's ‖x‖², if the features are not of unit scale.
        seed: Makes the run reproducible, and its noise removable.
        settings: Its ``algorithm.`` keys, or other arguments of its constructor.

    >>> import dptorch as dp
    >>> objective = dp.LinearObjective(dp.Records.split(dp.Network(1), [[2.0]], [1.0]), intercept=False)
    >>> make_optimizer(dp.FedAvg, objective, rounds=10).chosen
    {'lr': 0.25}
    """
    is_algorithm = isinstance(algorithm, type) and issubclass(algorithm, AgentOptimizer)
    if not (is_algorithm and isinstance(objective, Objective)):
        raise InputError("make_optimizer takes an optimizer's class, such as dptorch.EXTRA, and then an objective.")
    if algorithm.traits.solves != "learning":
        raise InputError(f"{algorithm.__name__} does not learn from records. Call its constructor.")
    require_count(rounds=rounds)
    keys = keys_of(algorithm)
    for name in keys.keys() & settings.keys():
        keys[name].check(name, settings[name])
    has_byzantine_agents = bool(objective.network.conditions.byzantine)
    key_values = with_key_defaults(
        algorithm, settings, has_budget=budget is not None, has_byzantine_agents=has_byzantine_agents
    )
    arguments = {name: value for name, value in settings.items() if name not in keys}
    spec = OptimizerSpec(
        rounds, key_values, arguments, budget=budget, seed=seed, noise_seed=seed, public_seed=seed or 0
    )
    statistics = PublicStatistics(_has_classes(objective), target_center, target_scale, typical=squared_norm)
    return tuned_optimizer(algorithm, objective, spec, statistics)


def _has_classes(objective: Objective) -> bool:
    """Return whether an objective's targets are classes. Those of a lazily read data set are taken to be."""
    if isinstance(objective, LinearObjective):
        return objective.loss.task != "regression"
    return objective.records.source is not None or not objective.records.blocks[1].is_floating_point()


def tuned_optimizer(kind: type[Kind], objective: Objective, spec: OptimizerSpec, statistics: PublicStatistics) -> Kind:
    """Return an optimizer for ``objective``, with every setting chosen that ``spec`` leaves open.

    With a budget, the optimizer and the objective come back private.
    """
    if objective.batch_size and not kind.traits.batches:
        raise InputError(
            f"{kind.__name__} works on all of an agent's records, so it takes no batch_size. Use dgd or dp_dzoa."
        )
    builder = _Builder(kind, objective, spec, statistics)
    if builder.situation.private and spec.budget is not None:
        return builder.build_private(spec.budget)
    return builder.build()


class _Builder(Generic[Kind]):
    """This makes one optimizer, and collects in ``chosen`` what each stage chooses for it."""

    def __init__(
        self, kind: type[Kind], objective: Objective, spec: OptimizerSpec, statistics: PublicStatistics
    ) -> None:
        self.kind = kind
        self.objective = objective
        self.spec = spec
        self.statistics = statistics
        self.tuner = tuner_for(kind)
        self.situation = situation_of(kind, objective, spec, statistics)
        self.chosen: dict[str, Any] = {}
        self._signal: Signal | None = None
        self._choose(self.tuner.settings(self.situation))

    def _choose(self, defaults: Settings) -> None:
        """Adopt the defaults of the keys that were not given. A resumed run's own values take their place."""
        spec = self.spec
        for name, value in {**defaults, **spec.resumed}.items():
            is_open = name in spec.settings and spec.settings[name] is None and name not in spec.arguments
            if is_open and value is not None:
                self.chosen[name] = value

    @property
    def _may_adjust_lr(self) -> bool:
        """Return whether the learning rate was chosen just now. That of a resumed run has been adjusted already."""
        return "lr" in self.chosen and "lr" not in self.spec.resumed

    def build(self) -> Kind:
        """Return the optimizer with what has been chosen so far, and without a mechanism."""
        kind = self.kind
        objective = self.objective
        situation = self.situation
        if self._may_adjust_lr and "adam" in self.spec.settings and self.tuner.uses_momentum(situation):
            self.chosen["lr"] = step_size.accelerated_step(self.chosen["lr"], situation.settings)
        local_momentum = situation.settings.get("local_momentum")
        if self._may_adjust_lr and local_momentum:  # it lengthens a step by up to 1/(1 − β)
            self.chosen["lr"] = rounded(self.chosen["lr"] * (1 - local_momentum))
        self._start_at_the_center()
        spec = replace(self.spec, settings={**self.spec.settings, **self.chosen})
        average = _PRIVATE_AVERAGE if situation.private and kind.traits.scheduled else 0.0
        optimizer = instantiate(kind, spec, objective.parameters(), objective.network, average=average)
        optimizer.chosen = self.chosen
        self.tuner.finish(optimizer, replace(situation, settings={**spec.settings, **spec.arguments}))
        if self._signal is not None:
            optimizer.take_public_statistics(self._signal)
        return optimizer

    def _start_at_the_center(self) -> None:
        """Start a linear model's intercept at the target's public mean, which bounded steps would be slow to reach."""
        objective = self.objective
        if not (isinstance(objective, LinearObjective) and objective.intercept):
            return
        if step_size.has_bounded_gradients(self.kind, objective, self.situation.private):
            objective.weight[:, -1] += self.statistics.start(objective.loss)

    def build_private(self, budget: Budget) -> Kind:
        """Return a private optimizer.

        The noise follows from how the agents mix, and the clipping norm and the learning rate from the noise.
        """
        kind = self.kind
        objective = self.objective
        spec = self.spec
        require_takes_a_budget(kind.traits.privacy_refusal)
        settings = {**self.situation.settings, **self.chosen}
        releases = kind.traits.count_releases(settings)
        noise = noise_for(kind, objective.network, budget, settings, releases, spec.noise_seed)
        signal = None
        given = budget
        if isinstance(objective, LinearObjective):
            signal = linear_signal(
                kind, objective, budget, settings, spec.rounds, noise, self.statistics, spec.is_adaptive
            )
            earlier = self._private_tuning(replace(signal, is_adaptive=False), budget, settings)
            budget = self._tune_linear_model(signal, budget, settings)
        elif budget.clip is None:
            budget = replace(budget, clip=self._module_clip(budget, settings))
        optimizer = self.build()
        mechanism = protect(optimizer, objective, budget, noise, spec.rounds, spec.noise_seed)
        if signal is None and self._may_adjust_lr:
            self._shorten_module_step(optimizer, mechanism, settings)
        if not optimizer.judges_its_noise:
            optimizer.warnings += weak_signal_warnings(signal, budget, objective.network.agents)
        if signal is not None and spec.is_adaptive:
            allow_earlier_states(optimizer, earlier, given)
        return optimizer

    def _tune_linear_model(self, signal: Signal, budget: Budget, settings: dict[str, Any]) -> Budget:
        """Choose the settings again to suit the noise, and return the budget with its clipping norm."""
        tuning = self._private_tuning(signal, budget, settings)
        self._signal = signal
        self._choose(tuning.settings)
        return replace(budget, clip=tuning.clip, row_norm=budget.row_norm or tuning.row_norm)

    def _private_tuning(self, signal: Signal, budget: Budget, settings: dict[str, Any]) -> Tuning:
        # The learning rate and ADMM's penalty together set the step, so both are open again unless they were given.
        reopened = {name: self.situation.settings.get(name) for name in ("lr", "rho")}
        situation = replace(self.situation, settings=settings | reopened, signal=signal)
        return self.tuner.private_linear(situation, budget.clip)

    def _module_clip(self, budget: Budget, settings: Settings) -> float | None:
        """Return a module's clipping norm, or None if no rule applies to it."""
        declared = self.tuner.defaults(self.situation).clip
        if declared:
            return declared
        squared_norm = self.statistics.typical
        if not ("lr" in self.chosen and squared_norm and self.statistics.has_classes and budget.unit != "agent"):
            return None
        shift = record_shift(self.kind, self.objective, budget, settings, self.spec.rounds)
        units = float(self.objective.records.counts_of(budget.unit).sum())
        return clipping_norm.tabular_module_clip(squared_norm, shift * units)

    def _shorten_module_step(self, optimizer: Kind, mechanism: GaussianMechanism, settings: Settings) -> None:
        """Lower a private module's learning rate to what its noise allows."""
        longest = step_size.longest_private_module_step(mechanism, self.statistics)
        if self.tuner.uses_momentum(self.situation):
            longest *= step_size.momentum_factor(settings)
        typical = min(self.chosen["lr"], longest)
        self.chosen["lr"] = rounded(self.tuner.first_step(optimizer, typical, self.situation))
        optimizer.param_groups[0]["lr"] = self.chosen["lr"]


def instantiate(
    kind: type[Kind], spec: OptimizerSpec, *positional: object, average: float = 0.0, **more: object
) -> Kind:
    """Return an instance of ``kind`` with the settings of ``spec`` as they are, and choose nothing.

    Args:
        kind: The algorithm's class.
        spec: Its settings. Two of them are applied here, and not by the constructor: ``average``, and
            ``start_spread``, which is the standard deviation of a random start.
        positional: The constructor's first arguments.
        average: The share of the last rounds to average, if the settings have none.
        more: Further arguments of the constructor, which the settings override.
    """
    settings = {name: value for name, value in spec.settings.items() if value is not None}
    average = settings.pop("average", average)
    takes_start_spread = any("start_spread" in own_arguments(base) for base in user_classes(kind))
    start_spread = 0.0 if takes_start_spread else settings.pop("start_spread", 0.0)
    options = _constructor_options(kind, settings)
    if average:
        options["average_after"] = int(spec.rounds * (1 - average))
    options = {"seed": spec.seed, **more, **options, **spec.arguments}
    optimizer = construct(kind, "algorithm.args", *positional, **options)
    if start_spread:
        x = optimizer.flat()
        offsets = optimizer.network.stream("start", spec.public_seed).normal(x.shape[1]).to(x)
        optimizer.assign(x + start_spread * offsets)
    return optimizer


def _constructor_options(kind: type[AgentOptimizer], settings: Settings) -> dict[str, Any]:
    """Return the settings that the constructor must be given."""
    keys = keys_of(kind)
    # A user's constructor may fix an inherited argument out of sight, and the shipped one has the same default anyway.
    implied = inherited_defaults(kind) if user_defines(kind, "__init__") else {}
    options = {}
    for name, value in settings.items():
        is_argument = name not in keys or keys[name].argument
        is_implied = name in implied and value == implied[name]
        if is_argument and not is_implied:
            options[name] = value
    return options
