"""Mechanisms for what a trusted coordinator sends: the cloud's constraint values, and price signals."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from dptorch._utils.random_streams import Stream
from dptorch.errors import BudgetExceeded, InputError, require_choice, require_positive
from dptorch.privacy.accounting.events import Event, Gaussian, Pure
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.noise import refuse_copy


class SignalMechanism:
    """A coordinator's noise stream, with one slot for each trial, and the ledger.

    Every process calls ``release``, so that each has the ledger. Those without the coordinator pass None.
    """

    def __init__(self, agents: int, trials: int, seed: int | None) -> None:
        self.ledger = Ledger(agents)
        self._stream = Stream("signal", seed, range(trials), trials)
        self._released = 0

    def __getstate__(self) -> NoReturn:
        refuse_copy("A privacy mechanism")

    def state_dict(self) -> dict[str, Any]:
        """The ledger and the secret key."""
        return {"ledger": self.ledger.state_dict(), "noise": self._stream.state_dict(), "released": self._released}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.ledger.load_state_dict(state["ledger"])
        self._stream.load_state_dict(state["noise"])
        self._released = state["released"]


class TrajectoryMechanism(SignalMechanism):
    """Adds noise of scale ``scales[e]`` to entry e of a function of the state, in every round.

    ``slopes[e, d]`` bounds |∂ entry e / ∂ x_d|. Two trajectories are adjacent when they differ within one
    of ``blocks`` of coordinates, by at most ``radius`` over all rounds together: in ℓ1 for Laplace noise,
    in ℓ2 for Gaussian. The whole run is then one release, however many rounds it has.
    """

    def __init__(
        self,
        kind: str,
        scales: Tensor,
        slopes: Tensor,
        blocks: Sequence[int],
        radius: float,
        agents: int,
        trials: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(agents, trials, seed)
        require_choice("noise", kind, ("gaussian", "laplace"))
        require_positive(radius=radius)
        self.kind, self.scales = kind, scales
        shift = radius * joint_slope(kind, scales, slopes, blocks)
        if not math.isfinite(shift):
            raise InputError("An entry that depends on the state would get no noise. Raise its Lipschitz constant.")
        shift = max(shift, 1e-12)
        self.event: Event = Pure(shift) if kind == "laplace" else Gaussian(1 / shift)

    def release(self, entries: Tensor | None) -> Tensor | None:
        """(trials, entries) with noise."""
        if not self._released:
            self.ledger.record(self.event)
        self._released += 1
        if entries is None:
            return None
        draw = self._stream.laplace if self.kind == "laplace" else self._stream.normal
        return torch.addcmul(entries, draw(entries.shape[1]).to(entries.device), self.scales.to(entries.device))


def joint_slope(kind: str, scales: Tensor, slopes: Tensor, blocks: Sequence[int]) -> float:
    """A Lipschitz constant of all the entries together, each in units of its own noise."""
    weighted = torch.where(slopes > 0, slopes / scales[:, None], 0.0)
    if not weighted.isfinite().all():
        return math.inf
    order = 1 if kind == "laplace" else 2
    return max(float(torch.linalg.matrix_norm(block, order)) for block in weighted.split(list(blocks), dim=1))


class BroadcastMechanism(SignalMechanism):
    """Pure ε for a fixed sequence of signals, where signal k moves by at most ``sensitivities[k]``.

    All get noise of one scale, b = Σ sensitivities / ε, so signal k costs ``sensitivities[k] / b``. With
    ``norm`` 1 the noise is independent Laplace(b); with ``norm`` 2 its density is ∝ exp(−‖w‖₂/b). A signal
    with sensitivity 0 gets none.
    """

    def __init__(
        self,
        epsilon: float,
        sensitivities: Sequence[float],
        norm: int,
        agents: int,
        trials: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(agents, trials, seed)
        require_positive(epsilon=epsilon)
        require_choice("norm", norm, (1, 2))
        self.sensitivities, self.norm = list(sensitivities), norm
        self.scale = math.fsum(sensitivities) / epsilon * (1 + 1e-14)  # rounding must not overspend

    def release(self, signal: Tensor | None) -> Tensor | None:
        """(trials, size) with noise."""
        if self._released == len(self.sensitivities):
            raise BudgetExceeded(f"The privacy budget is spent: it covers {self._released} rounds.")
        sensitivity = self.sensitivities[self._released]
        self._released += 1
        if sensitivity == 0:
            return signal
        self.ledger.record(Pure(sensitivity / self.scale))
        if signal is None:
            return None
        size = signal.shape[1]
        if self.norm == 1:
            noise = self._stream.laplace(size)
        else:  # a uniform direction, and a Gamma(size) radius as a sum of exponentials
            direction = torch.nn.functional.normalize(self._stream.normal(size), dim=1, eps=0)  # no normal is 0
            noise = direction * self._stream.exponential(size).sum(1, keepdim=True)
        return signal + self.scale * noise.to(signal)
