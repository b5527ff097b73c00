"""Momentum and Adam are parts that an algorithm applies to its gradients.

Both act on a gradient that the mechanism has already released, so they cost no privacy. An algorithm that uses a part
adds the part's ``config_keys`` and ``state_spec`` to its own, and calls ``accelerate`` in its constructor. A part keeps
its state in the optimizer's memory, where checkpoints find it, so a new one is made for each round.
"""

from typing import ClassVar

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.optim.base.optimizer import AgentOptimizer, add_scaled, is_zero, per_step
from dptorch.optim.base.options import Setting
from dptorch.optim.base.state import State

# These are the defaults of torch.optim.Adam.
_BETA_1 = 0.9
_BETA_2 = 0.999
_EPSILON = 1e-8


class Momentum:
    """This part turns a gradient g into the direction that torch's SGD or Adam would subtract at a step of 1.

        momentum β:   v ← βv + g,    and the direction is v
        Adam:         m ← β₁m + (1 − β₁)g,    s ← β₂s + (1 − β₂)g²,    and the direction is m̂/(√ŝ + ε)

    The hats are Adam's correction of the bias, and a momentum that is set is its β₁.

    Reference: Kingma and Ba, "Adam: A Method for Stochastic Optimization", 2015.
    """

    config_keys: ClassVar[dict[str, Key]] = {
        "momentum": Key(float, "Share of the last step that is kept; with Adam, its β₁", least=0, below=1),
        "adam": Key(bool, "Scale each coordinate's step as Adam does"),
        "weight_decay": Key(float, "Adds to the ℓ2 weight of every parameter", least=0),
    }
    state_spec: ClassVar[dict[str, State]] = {
        "velocity": State("The momentum buffer"),
        "first_moment": State("Adam's running mean of the gradient"),
        "second_moment": State("Adam's running mean of its square"),
        "adam_steps": State("The number of Adam's steps so far"),
    }

    def __init__(self, optimizer: AgentOptimizer) -> None:
        self._optimizer = optimizer
        self._beta = optimizer.setting("momentum")

    def direction(self, gradient: Tensor) -> Tensor:
        """Update the state with this round's gradient, and return the direction of descent."""
        if self._optimizer.adam:
            return self._adam_direction(gradient)
        if is_zero(self._beta):
            return gradient
        return self._momentum_direction(gradient)

    def _momentum_direction(self, gradient: Tensor) -> Tensor:
        memory = self._optimizer.memory
        velocity = gradient
        if "velocity" in memory:
            velocity = add_scaled(gradient, memory["velocity"], self._beta)
        memory["velocity"] = velocity
        return velocity

    def _adam_direction(self, gradient: Tensor) -> Tensor:
        memory = self._optimizer.memory
        beta_1 = _BETA_1 if is_zero(self._beta) else self._beta
        steps = memory.get("adam_steps", 0) + 1
        first = beta_1 * memory.get("first_moment", 0) + (1 - beta_1) * gradient
        second = _BETA_2 * memory.get("second_moment", 0) + (1 - _BETA_2) * gradient.square()
        memory.update(first_moment=first, second_moment=second, adam_steps=steps)
        return first / (1 - beta_1**steps) / ((second / (1 - _BETA_2**steps)).sqrt() + _EPSILON)


class QuasiGlobalMomentum(Momentum):
    """This momentum follows an agent's moves after mixing, and not its own gradients, which suits non-IID data.

        the direction is g + βm,    and after the step    m ← βm + (1 − β)(x − x⁺)/λ

    With Adam it behaves as ``Momentum`` does.

    Reference: Lin, Karimireddy, Stich and Jaggi, "Quasi-Global Momentum: Accelerating Decentralized Deep Learning on
    Heterogeneous Data", 2021.
    """

    def __init__(self, optimizer: AgentOptimizer, x: Tensor) -> None:
        super().__init__(optimizer)
        self._x = x
        self._kept: Setting | None = None  # βm, once this round's direction has used it

    def _momentum_direction(self, gradient: Tensor) -> Tensor:
        self._x = self._x.clone()  # it may share memory with the parameters
        self._kept = self._beta * self._optimizer.memory.get("velocity", 0)
        return gradient + self._kept

    def record_move(self, x_next: Tensor) -> None:
        """Update the buffer with the round's move, from the ``x`` that this part was made with to ``x_next``."""
        if self._kept is not None:
            step = self._optimizer.step_size()
            self._optimizer.memory["velocity"] = self._kept + per_step((1 - self._beta) * (self._x - x_next), step)
