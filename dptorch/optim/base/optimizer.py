"""What every algorithm shares: its declarations, the step, the regulariser and averaging."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.errors import InputError, require_positive
from dptorch.optim.base.defaults import FALLING_STEP, USUAL_ROUNDS, Settings, Situation, mixing_room, rounded
from dptorch.optim.base.fault_tolerance import require_tolerance
from dptorch.optim.base.options import Closure, Params, Setting
from dptorch.optim.base.replay import ReplayingOptimizer
from dptorch.optim.base.traits import Traits, TraitView, with_plain_attributes
from dptorch.optim.base.tuning import RULES, Signal, Tuning
from dptorch.privacy.budget import Budget
from dptorch.problems.objective import Objective


class AgentOptimizer(ReplayingOptimizer):
    """An algorithm is a subclass with one method, ``update``, which runs one round for every agent.

    Each parameter has a leading axis over the network's rows; with one row, a plain module's parameters
    do as they are. ``update`` sees them all as one (rows, size) tensor. Every parameter group may set
    its own ``lr``, ``l1``, ``l2`` and ``weight_decay``.

    A subclass declares its ``traits``, describes any ``config_keys`` of its own, and may override
    ``stable_step``, ``default_settings`` and ``fit_to``, which a run and ``make_optimizer`` consult.

    Args:
        params: The parameters, or groups of them, as for any torch optimizer. ``objective.parameters()`` gives them.
        network: The ``Network`` through which the agents talk.
        lr: The step. Round k has λ_k = lr · (1 + (k − 1)/decay_after)^−decay.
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
    releases_per_round = 1
    clients: int | AgentPattern | None = None  # whom a coordinator draws in a round
    uses_graph: ClassVar[bool] = TraitView(lambda traits: traits.uses_graph)  # type: ignore[assignment]
    refuses_privacy: ClassVar[str | None] = TraitView(lambda traits: traits.privacy_refusal)  # type: ignore[assignment]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared = dict(vars(cls))
        cls.traits = with_plain_attributes(cls.traits, declared)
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
        settings = {"lr": float(lr), "l1": l1, "l2": l2, "weight_decay": weight_decay}
        network.conditions.serve(not self.traits.uses_graph, self.clients)
        doubts = require_tolerance(type(self).__name__, self.traits, network, self.can_be_forced())
        super().__init__(params, network, settings | getattr(self, "_group_settings", {}))
        self.seed = seed
        self.decay, self.decay_after, self.average_after = decay, decay_after, average_after
        self.chosen: dict[str, float] = {}  # the settings that make_optimizer chose
        self.warnings: list[str] = doubts  # and what it foresees, from public figures
        self._fitting: Objective | None = None
        self._loss: Any = None

    def accelerate(self, momentum: float, adam: bool) -> None:
        """Call this before the constructor above, to let each parameter group have a ``momentum``."""
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must lie in [0, 1), not {momentum}.")
        self._group_settings, self.adam = {"momentum": float(momentum)}, adam or None

    @property
    def is_accelerated(self) -> bool:
        return bool(self.adam) or not is_zero(self.setting("momentum"))

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        """λL on this graph, with a margin below the limit of stability. L is the local losses' curvature."""
        return 0.5 * mixing_room(topology, settings)

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        """Values for the keys that are not given. With a budget, ``tuning`` then suits them to the noise."""
        topology = situation.topology
        defaults = {"lr": situation.step(1.0 if topology is None else cls.stable_step(topology, situation.settings))}
        if situation.rough and situation.seeks_the_optimum:
            defaults["decay"] = FALLING_STEP
        return defaults

    @classmethod
    def tuning(cls, signal: Signal, situation: Situation, clip: float | None) -> Tuning:
        """A private linear model's defaults, at the ``clip`` if one is given. A given ``lr`` keeps a clip of 1."""
        rule = RULES[signal.loss]
        if not situation.is_tuned:
            return Tuning(clip or 1.0)
        clip, row_norm = (clip, None) if clip else signal.clip(rule, math.sqrt(signal.squared_norm))
        stable = 1.0 if situation.topology is None else cls.stable_step(situation.topology, situation.settings)
        noisy = signal.step_for_the_noise(rule.distance, clip) / math.sqrt(signal.squared_norm)
        step = min(stable * signal.longest_step(rule), stable / max(situation.l2, 1e-300), noisy)
        return Tuning(clip, row_norm, {"average": rule.average, **cls.settings_for(step, situation)})

    @classmethod
    def settings_for(cls, step: float, situation: Situation) -> dict[str, float]:
        """Those at which the agents' mean moves by about ``step`` times the mean gradient."""
        return {"lr": rounded(step)}

    @classmethod
    def usual_rounds(cls, loss: str | None) -> int:
        """Of a private run that is given none. ``loss`` is None for a module."""
        return USUAL_ROUNDS

    @classmethod
    def reserved_shares(cls, settings: Settings, budget: Budget) -> dict[str, float]:
        """The shares of the budget that its calls of ``mechanism.statistic`` take, by name."""
        return {}

    @classmethod
    def can_cancel(cls, releases_per_round: int) -> bool:
        return cls.traits.uses_graph or (cls.traits.sums_exactly and releases_per_round == 1)

    @classmethod
    def can_be_forced(cls) -> bool:
        """Whether its rule means anything under conditions that it does not survive."""
        return cls.traits.uses_graph

    def fit_to(self, situation: Situation) -> None:
        """Settle what needs the finished optimizer, and note any choice in ``chosen``."""

    def first_step(self, typical: float, rounds: int) -> float:
        """The ``lr`` at which the steps of a private run are about ``typical``."""
        return typical

    def claims(self, rounds: int) -> dict[str, float]:
        """The ε that its paper asserts after ``rounds``, where no proof backs it."""
        return {}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        """The next iterate. ``x`` may share memory with the parameters: clone it to keep it."""
        raise NotImplementedError

    def step(self, closure: Closure = None) -> Any:  # type: ignore[override]
        """Run one round. ``closure`` is an ``Objective``, or sets ``grad`` as usual, or is None."""
        if self.private_objective is not None and closure is not self.private_objective:
            raise InputError(
                "A private optimizer reads data only through its mechanism. Call step(objective), with the "
                "objective that make_private was given."
            )
        self.check_replay()
        if closure is not self._fitting and isinstance(closure, Objective):
            self._require_its_weights(closure)
        memory, self._loss = self.memory, None
        self.network.round = memory["round"] = memory.get("round", 0) + 1
        with torch.set_grad_enabled(False):
            before = self.flat().clone() if self.has_frozen else None
            x = self.update(self.flat(), closure) if self.network.is_perfect else self._update_those_awake(closure)
            x = x if before is None else self.keep_frozen(x, before)
            self.assign(x)
            self.keep_average("average", x)
        self._note_settings()
        return self._loss

    def _update_those_awake(self, closure: Closure) -> Tensor:
        """Every row takes the update, and the sleepers are then put back. State on edges is named ``edge_...``."""
        network, memory = self.network, self.memory
        network.conditions.begin(self.round)
        if network.conditions.someone_left(self.round) and "correction" in memory:
            memory["correction"] = torch.zeros_like(memory["correction"])  # it would hold the leaver's gradient
        if (moving := network.conditions.moving(self.round)) is None or moving.all():
            return self.update(self.flat(), closure)
        moves, before = network.as_rows(moving), self.flat().clone()
        held = {name: value.clone() for name, value in memory.items() if isinstance(value, Tensor)}
        statistics = closure.statistics() if isinstance(closure, Objective) else None
        x = self.update(self.flat(), closure)
        for name, value in memory.items():
            if isinstance(value, Tensor) and value.dim() and not name.startswith("edge_"):
                kept = held[name] if name in held else self.first_memory(name, before)
                memory[name] = value.where(moves.view(*value.shape[:-1], 1), kept)
        if isinstance(closure, Objective) and statistics is not None and (now := closure.statistics()) is not None:
            closure.set_statistics(now.where(moves, statistics))
        return x.where(moves, before)

    def first_memory(self, name: str, x: Tensor) -> Setting:
        """What ``memory[name]`` is for an agent that has slept from the start."""
        return 0.0

    def _require_its_weights(self, objective: Objective) -> None:
        if objective.size * self.network.rows != sum(parameter.numel() for parameter in self._parameters()):
            raise InputError(
                "The optimizer must hold all of the objective's weights. To hold some still, freeze them with "
                "requires_grad_(False)."
            )
        self._fitting = objective

    def keep_average(self, name: str, value: Tensor) -> None:
        if self.average_after is not None and self.round > self.average_after:
            memory = self.memory
            count = memory[f"{name}_count"] = memory.get(f"{name}_count", 0) + 1
            memory[name] = memory[name].lerp(value, 1 / count) if count > 1 else value.clone()

    def forget_premature_average(self) -> None:
        """Drop a loaded average that this run would not have begun yet, as when a resumed run is given more rounds."""
        if self.average_after is not None and self.round <= self.average_after:
            for name in [name for name in self.memory if name.startswith("average")]:
                del self.memory[name]

    @property
    def solution(self) -> Tensor:
        """Each row's result, (rows, size): the iterate, or its average once averaging has begun."""
        return self.memory["average"] if "average" in self.memory else self.flat()

    def step_size(self) -> Setting:
        if not self.decay:
            return self.setting("lr")
        return self.setting("lr") * (1 + (self.round - 1) / self.decay_after) ** -self.decay

    @property
    def has_l1(self) -> bool:
        return any(bool(torch.as_tensor(group["l1"]).any()) for group in self.param_groups)

    def loss_gradient(self, x: Tensor, closure: Closure) -> Tensor:
        """The gradient of each agent's loss at ``x``, without the regulariser."""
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
        return self._join([torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]).clone()

    def gradient(self, x: Tensor, closure: Closure) -> Tensor:
        """The gradient of the smooth part: the loss and the ℓ2 term."""
        return add_scaled(self.loss_gradient(x, closure), x, self.setting("l2"))

    def subgradient(self, x: Tensor, closure: Closure) -> Tensor:
        """The same, plus a subgradient of the ℓ1 term."""
        gradient, l1 = self.gradient(x, closure), self.setting("l1")
        return gradient if is_zero(l1) else add_scaled(gradient, x.sign(), l1)

    def prox(self, x: Tensor, step: Setting) -> Tensor:
        """The proximal map of step · l1‖x‖₁: soft thresholding."""
        l1 = self.setting("l1")
        return x if is_zero(l1) else x - x.clamp(-step * l1, step * l1)  # type: ignore[arg-type]

    def require_closure(self, closure: Closure) -> None:
        if closure is None:
            raise InputError(f"{type(self).__name__} evaluates several points a round: pass step a closure.")


def is_zero(value: Setting) -> bool:
    return not isinstance(value, Tensor) and value == 0


def add_scaled(base: Tensor, other: Tensor, factor: Setting) -> Tensor:
    """base + factor · other, in one pass."""
    if isinstance(factor, Tensor):
        return torch.addcmul(base, other, factor)
    return torch.add(base, other, alpha=factor) if factor else base
