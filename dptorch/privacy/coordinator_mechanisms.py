"""These mechanisms protect what a trusted coordinator sends: the cloud's constraint values, and price signals."""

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

_SMALLEST_SENSITIVITY = 1e-12  # an event needs a positive one, even if no entry depends on the state
_ROUNDING_MARGIN = 1 + 1e-14  # so that rounding cannot overspend the budget


class SignalMechanism:
    """This base class holds a coordinator's noise stream, with one slot for each trial, and the ledger.

    Every process calls a subclass's ``release``, so that each has the ledger. Those without the coordinator pass None.
    """

    def __init__(self, agents: int, trials: int, seed: int | None) -> None:
        self.ledger = Ledger(agents)
        self._stream = Stream("signal", seed, range(trials), trials)
        self._released = 0

    def __getstate__(self) -> NoReturn:
        refuse_copy("A privacy mechanism")

    def state_dict(self) -> dict[str, Any]:
        """Return the ledger and the secret key."""
        return {"ledger": self.ledger.state_dict(), "noise": self._stream.state_dict(), "released": self._released}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue the ledger and the noise of ``state``."""
        self.ledger.load_state_dict(state["ledger"])
        self._stream.load_state_dict(state["noise"])
        self._released = state["released"]


class TrajectoryMechanism(SignalMechanism):
    """This mechanism adds noise to a function of the agents' state x in every round, and hides the trajectory of x.

    Two trajectories are adjacent when they differ within one block of coordinates, by at most ``radius`` over all
    rounds together. The whole run is then one release, however many rounds it has.

    Args:
        kind: ``laplace``, for which the distance is in ℓ1, or ``gaussian``, for which it is in ℓ2.
        scales: The scale of the noise on each entry of the function.
        slopes: ``slopes[e, d]`` bounds |∂ entry e / ∂ x_d|.
        blocks: The number of coordinates in each block.
        radius: The largest distance between adjacent trajectories.
        agents: The number of agents.
        trials: The number of trials.
        seed: Makes the noise reproducible.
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
        self.kind = kind
        self.scales = scales
        sensitivity = radius * joint_lipschitz_constant(kind, scales, slopes, blocks)  # in units of the noise
        if not math.isfinite(sensitivity):
            raise InputError("An entry that depends on the state would get no noise. Raise its Lipschitz constant.")
        sensitivity = max(sensitivity, _SMALLEST_SENSITIVITY)
        self.event: Event = Pure(sensitivity) if kind == "laplace" else Gaussian(1 / sensitivity)

    def release(self, entries: Tensor | None) -> Tensor | None:
        """Return ``entries``, (trials, entries), with noise. The first call charges the whole run to the ledger."""
        if not self._released:
            self.ledger.record(self.event)
        self._released += 1
        if entries is None:
            return None
        draw = self._stream.laplace if self.kind == "laplace" else self._stream.normal
        noise = draw(entries.shape[1]).to(entries.device)
        return torch.addcmul(entries, noise, self.scales.to(entries.device))


def norm_order(kind: str) -> int:
    """Return the p of the ℓp norm in which this kind of noise measures sensitivity."""
    return 1 if kind == "laplace" else 2


def joint_lipschitz_constant(kind: str, scales: Tensor, slopes: Tensor, blocks: Sequence[int]) -> float:
    """Return a Lipschitz constant of all the entries together, each in units of its own noise, in any one block.

    It is infinite if an entry that depends on the state has no noise. The arguments are ``TrajectoryMechanism``'s.
    """
    in_noise_units = torch.where(slopes > 0, slopes / scales[:, None], 0.0)
    if not in_noise_units.isfinite().all():
        return math.inf
    by_block = in_noise_units.split(list(blocks), dim=1)
    return max(float(torch.linalg.matrix_norm(block, norm_order(kind))) for block in by_block)


class BroadcastMechanism(SignalMechanism):
    """This mechanism gives pure ε-DP to a fixed sequence of signals.

    All signals get noise of one scale, b = Σ sensitivities / ε, so signal k costs ``sensitivities[k]`` / b. A signal
    of sensitivity 0 gets no noise. See Han, Topcu and Pappas, "Differentially Private Distributed Constrained
    Optimization", 2017.

    Args:
        epsilon: The ε of all the signals together.
        sensitivities: The most by which each signal can move.
        norm: With 1 the noise is independent Laplace(b). With 2 its density is proportional to exp(−‖w‖₂/b).
        agents: The number of agents.
        trials: The number of trials.
        seed: Makes the noise reproducible.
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
        self.sensitivities = list(sensitivities)
        self.norm = norm
        self.scale = math.fsum(sensitivities) / epsilon * _ROUNDING_MARGIN

    def release(self, signal: Tensor | None) -> Tensor | None:
        """Return the next ``signal``, (trials, size), with noise, and charge it to the ledger."""
        if self._released == len(self.sensitivities):
            raise BudgetExceeded(f"The privacy budget is spent: it covers {self._released} rounds.")
        sensitivity = self.sensitivities[self._released]
        self._released += 1
        if sensitivity == 0:
            return signal
        self.ledger.record(Pure(sensitivity / self.scale))
        if signal is None:
            return None
        return signal + self.scale * self._unit_noise(signal.shape[1]).to(signal)

    def _unit_noise(self, size: int) -> Tensor:
        """Return noise of scale 1, (trials, size). In ℓ2 it has a uniform direction and a Gamma(size) radius."""
        if self.norm == 1:
            return self._stream.laplace(size)
        direction = torch.nn.functional.normalize(self._stream.normal(size), dim=1, eps=0)  # no normal draw is 0
        radius = self._stream.exponential(size).sum(1, keepdim=True)
        return direction * radius
