"""This module holds the base class of every algorithm: its declarations, the step, the regulariser and averaging."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from dptorch._compat.algorithms import EarlierOptimizerInterface, state_table_for, traits_of
from dptorch._utils.key import Key
from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_positive
from dptorch.optim.base.defaults import Defaults, Settings, Situation
from dptorch.optim.base.fault_tolerance import require_tolerance
from dptorch.optim.base.options import Closure, Params, Setting
from dptorch.optim.base.replay import ReplayingOptimizer
from dptorch.optim.base.sleep import update_those_awake
from dptorch.optim.base.state import ROUND, State, StateTable, count_name
from dptorch.optim.base.traits import Traits, TraitView
from dptorch.optim.base.tuning import Signal
from dptorch.privacy.budget import Budget
from dptorch.problems.objective import Objective


class AgentOptimizer(EarlierOptimizerInterface, ReplayingOptimizer):
    """An algorithm is a subclass with one method, ``update``, which runs one round for every agent.

    Each parameter has a leading axis over the network's rows; with one row, a plain module's parameters
    do as they are. ``update`` sees them all as one (rows, size) tensor. Every parameter group may set
    its own ``lr``, ``l1``, ``l2`` and ``weight_decay``.

    A subclass declares its ``traits``, any ``config_keys`` of its own, and in ``state_spec`` the entries that it keeps
    in ``memory``. It may override ``choose_defaults``, which a run and ``make_optimizer`` consult.

    Args:
        params: The parameters, or groups of them, as for any torch optimizer. ``objective.parameters()`` gives them.
        network: The ``Network`` through which the agents talk.
        lr: The learning rate. Round k has the step size λ_k = lr · (1 + (k − 1)/decay_after)^−decay.
        l1: The weight of ‖x‖₁.
        l2: The weight of ½‖x‖².
        weight_decay: It adds to ``l2``, as in torch's SGD.
        decay: The power at which the step falls, from 0 to 1.
        decay_after: About the round at which it starts to fall.
        average_after: After this round, ``solution`` is the mean of the iterates since.
        seed: Makes the algorithm's own random draws reproducible.
        options: The other arguments of ``AgentOptimizer``, and of the class that this one extends.
    """

    traits: ClassVar[Traits] = Traits()
    config_keys: ClassVar[dict[str, Key]] = {}
    state_spec: ClassVar[Mapping[str, State]] = {}
    releases_per_round = 1
    clients: int | AgentPattern | None = None  # whom a coordinator draws in a round
    uses_graph: ClassVar[bool] = TraitView(lambda traits: traits.uses_graph)  # type: ignore[assignment]
    refuses_privacy: ClassVar[str | None] = TraitView(lambda traits: traits.privacy_refusal)  # type: ignore[assignment]

    _state_table: ClassVar[StateTable] = StateTable(object)
    _uses_all_reduce: ClassVar[bool] = False  # if so, the graph's spectrum has no bearing on its defaults

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared = set(vars(cls))
        cls.traits = traits_of(cls)
        cls._state_table = state_table_for(cls)
        if "traits" in declared and "releases_per_round" not in declared:
            cls.releases_per_round = cls.traits.count_releases({})

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        l1: Setting = 0.0,
        l2: Setting = 0.0,
        weight_decay: float = 0.0,
        decay: float = 0.0,
        decay_after: float = 100.0,
        average_after: int | None = None,
        seed: int | None = None,
    ) -> None:
        require_positive(lr=lr, decay_after=decay_after)
        if not 0 <= decay <= 1:
            raise InputError(f"decay must lie in [0, 1], so that the steps sum to infinity, not {decay}.")
        network.conditions.serve(not self.traits.uses_graph, self.clients)
        warnings = require_tolerance(type(self).__name__, self.traits, network, self.can_be_forced())
        settings = {"lr": float(lr), "l1": l1, "l2": l2, "weight_decay": weight_decay}
        super().__init__(params, network, settings | getattr(self, "_group_settings", {}))
        self.seed = seed
        self.decay = decay
        self.decay_after = decay_after
        self.average_after = average_after
        self.chosen: dict[str, float] = {}  # the settings that autotuning chose
        self.warnings: list[str] = warnings  # the trouble that can be foreseen from public statistics
        self._fitting: Objective | None = None  # the last objective whose size was checked
        self._loss: Any = None  # what the closure returned in this round

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        """Return what autotuning needs to know of this algorithm to choose the settings that were not given.

        It may be called several times, so it must have no side effects. A private linear model calls it again once the
        noise is calibrated, with ``situation.signal`` set and the choices so far in ``situation.settings``.
        """
        return Defaults()

    @classmethod
    def reserved_shares(cls, settings: Settings, budget: Budget) -> dict[str, float]:
        """Return the shares of the budget that its calls of ``mechanism.statistic`` take, by name."""
        return {}

    @classmethod
    def can_cancel(cls, releases_per_round: int) -> bool:
        """Return whether correlated noise cancels in its messages, at this many gradients in a round."""
        return cls.traits.uses_graph or (cls.traits.sums_exactly and releases_per_round == 1)

    @classmethod
    def can_be_forced(cls) -> bool:
        """Return whether its update means anything under conditions that it does not survive."""
        return cls.traits.uses_graph

    def plan_releases(self, objective: Objective, unit: str) -> None:
        """Set ``releases_per_round`` before the noise is calibrated, if it follows from the ``unit``'s counts."""

    def take_public_statistics(self, signal: Signal) -> None:
        """Keep what the rounds of a private linear model need of its public statistics, before the first of them."""

    @property
    def judges_its_noise(self) -> bool:
        """Return whether ``closing_warnings`` will say if the budget was too small, so that nothing need foresee it."""
        return False

    def closing_warnings(self) -> list[str]:
        """Return what the user should know of the finished run. With a budget, it must follow from the releases."""
        return []

    def accelerate(self, momentum: float, adam: bool) -> None:
        """Give each parameter group a ``momentum``. Call this before the base class's constructor."""
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must lie in [0, 1), not {momentum}.")
        self._group_settings = {"momentum": float(momentum)}
        self.adam = adam or None  # unlike False, None stays out of the replay conditions

    @property
    def is_accelerated(self) -> bool:
        """Return whether Adam or a momentum is on, in an algorithm that has called ``accelerate``."""
        return bool(self.adam) or not is_zero(self.setting("momentum"))

    def claims(self, rounds: int) -> dict[str, float]:
        """Return the ε that its paper asserts after ``rounds``, where no proof backs it."""
        return {}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        """Return the next iterate. ``x`` may share memory with the parameters, so clone it to keep it."""
        raise NotImplementedError

    def step(self, closure: Closure = None) -> Any:  # type: ignore[override]
        """Run one round. ``closure`` is an ``Objective``, or sets ``grad`` as usual, or is None.

        It returns what the closure does. For a module without a budget, that is the local rows' mean training loss.
        """
        if self.private_objective is not None and closure is not self.private_objective:
            raise InputError(
                "A private optimizer reads data only through its mechanism. Call step(objective), with the "
                "objective that make_private was given."
            )
        self.check_replay()
        if closure is not self._fitting and isinstance(closure, Objective):
            self._require_all_weights(closure)
        self._loss = None
        memory = self.memory
        self.network.round = memory[ROUND] = memory.get(ROUND, 0) + 1
        with torch.set_grad_enabled(False):
            before = self.flat().clone() if self.has_frozen else None
            x = self.update(self.flat(), closure) if self.network.is_perfect else update_those_awake(self, closure)
            if before is not None:
                x = self.keep_frozen(x, before)
            self.assign(x)
            self.keep_average(self._state_table.average_name, x)
        self._note_settings()
        losses = closure.training_losses if isinstance(closure, Objective) else None
        return self._loss if losses is None else losses.mean()

    def _require_all_weights(self, objective: Objective) -> None:
        """Raise an error unless this optimizer holds every weight of the objective."""
        if objective.size * self.network.rows != sum(parameter.numel() for parameter in self._parameters()):
            raise InputError(
                "The optimizer must hold all of the objective's weights. To hold some still, freeze them with "
                "requires_grad_(False)."
            )
        self._fitting = objective

    def state_value(self, name: str, x: Tensor) -> Any:
        """Return ``memory[name]``, or its declared initial value at the iterate ``x`` if it has none yet."""
        value = self.memory.get(name)
        if value is None:
            return self._state_table.describe(self, name).initial_value(x)
        return value

    def keep_average(self, name: str, value: Tensor) -> None:
        """Add ``value`` to the running mean in ``memory[name]``, in the rounds after ``average_after``."""
        if self.average_after is None or self.round <= self.average_after:
            return
        memory = self.memory
        count = memory.get(count_name(name), 0) + 1
        memory[count_name(name)] = count
        memory[name] = memory[name].lerp(value, 1 / count) if count > 1 else value.clone()

    def forget_premature_average(self) -> None:
        """Drop loaded averages that this run would not have begun yet, as when a resumed run is given more rounds."""
        if self.average_after is None or self.round > self.average_after:
            return
        table = self._state_table
        averages = [name for name in self.memory if table.describe(self, name).is_average]
        for name in (table.average_name, *averages):
            self.memory.pop(name, None)
            self.memory.pop(count_name(name), None)

    @property
    def solution(self) -> Tensor:
        """Return each row's result, (rows, size): the iterate, or its average once averaging has begun."""
        average = self.memory.get(self._state_table.average_name)
        return self.flat() if average is None else average

    def step_size(self) -> Setting:
        """Return this round's step size λ_k: a number, or a tensor if the groups' learning rates differ."""
        if not self.decay:
            return self.setting("lr")
        return self.setting("lr") * (1 + (self.round - 1) / self.decay_after) ** -self.decay

    @property
    def has_l1(self) -> bool:
        """Return whether any parameter has an ℓ1 penalty."""
        return any(bool(torch.as_tensor(group["l1"]).any()) for group in self.param_groups)

    def loss_gradient(self, x: Tensor, closure: Closure) -> Tensor:
        """Return the gradient of each agent's loss at ``x``, without the regulariser."""
        if closure is not None and hasattr(closure, "gradient"):  # an objective that works on flat points
            return closure.gradient(x)
        parameters = self._parameters()
        if closure is not None:
            self.assign(x)
            self.zero_grad()
            with torch.enable_grad():
                self._loss = closure()
        if all(parameter.grad is None for parameter in parameters):
            raise InputError("No parameter has a gradient. Call backward() first, or pass step a closure.")
        gradients = [torch.zeros_like(tensor) if tensor.grad is None else tensor.grad for tensor in parameters]
        return self._join(gradients).clone()

    def gradient(self, x: Tensor, closure: Closure) -> Tensor:
        """Return the gradient of the smooth part, which is the loss and the ℓ2 term."""
        return add_scaled(self.loss_gradient(x, closure), x, self.setting("l2"))

    def subgradient(self, x: Tensor, closure: Closure) -> Tensor:
        """Return ``gradient`` plus a subgradient of the ℓ1 term."""
        gradient = self.gradient(x, closure)
        l1 = self.setting("l1")
        return gradient if is_zero(l1) else add_scaled(gradient, x.sign(), l1)

    def prox(self, x: Tensor, step: Setting) -> Tensor:
        """Return the proximal map of step · l1‖x‖₁, which is soft thresholding."""
        l1 = self.setting("l1")
        return x if is_zero(l1) else x - x.clamp(-step * l1, step * l1)  # type: ignore[arg-type]

    def require_closure(self, closure: Closure) -> None:
        """Raise an error unless there is a closure, which an algorithm needs to evaluate several points a round."""
        if closure is None:
            raise InputError(f"{type(self).__name__} evaluates several points a round: pass step a closure.")


def is_zero(value: Setting) -> bool:
    """Return whether a setting is the number 0. A tensor never counts as zero, so its values are not read."""
    return not isinstance(value, Tensor) and value == 0


def per_step(move: Tensor, step: Setting) -> Tensor:
    """Return move/step. A step of 0, as at the start of a warm-up, says nothing of a direction, and gives 0."""
    if isinstance(step, Tensor):
        return (move / step).where(step != 0, 0.0)
    return move / step if step else torch.zeros_like(move)


def add_scaled(base: Tensor, other: Tensor, factor: Setting) -> Tensor:
    """Return base + factor · other, computed in one pass."""
    if isinstance(factor, Tensor):
        return torch.addcmul(base, other, factor)
    return torch.add(base, other, alpha=factor) if factor else base
