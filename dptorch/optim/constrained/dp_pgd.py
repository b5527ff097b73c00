"""This module holds Han, Topcu and Pappas's private distributed projected gradient descent."""

from typing import Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch._utils.digests import tensor_digest
from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_choice, require_count, require_positive
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure, CommonOptions, Params
from dptorch.optim.base.replay import held_tensors
from dptorch.optim.base.state import State
from dptorch.optim.base.traits import Traits
from dptorch.optim.constrained.cloud import VARIANT
from dptorch.privacy.coordinator_mechanisms import BroadcastMechanism
from dptorch.problems.constrained.sets import ChargingSet, ConvexSet
from dptorch.problems.constrained.sharing import LoadFlattening, SharedCost

_TIGHT_STEP_SHARE = 0.8  # of the limit of stability, which the tight variant must stay below
_ROUNDS_GAIN = 0.3  # fitted on EV charging


class DPPGD(AgentOptimizer):
    """This minimises U(Σ r_i), with each r_i in a private set C_i, by a trusted coordinator's broadcasts p_k.

        p_k = ∇U(Σ r_i) + w_k

        paper:   r_i ← Π_Ci(r_i − α_k p_k),  α_k = ``lr``/√k;  the result is r̂_i ← (1 − θ_k) r̂_i + θ_k r_i,
                 with θ_k = (η + 1)/(η + k) and η = ``averaging``
        tight:   r_i ← Π_Ci(−``lr`` · Σ_s p_s), with ``lr`` < 2/(nL);  the result is the last iterate

    Agent i stands for ``weights[i]`` identical users, n in all. The noise w is set by ``protect``.

    Reference: Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization", 2017.

    Args:
        cost: The shared cost U.
        sets: The agents' private sets C_i.
        lr: The step, as above.
        weights: How many identical users each agent stands for.
        variant: ``paper``, or ``tight``.
        averaging: The η of the paper's average.
    """

    traits = Traits(
        solves="charging",
        links="trusted coordinator",
        needs="projections",
        messages="1 each way",
        l1=None,
        refusal="dp_pgd protects constraint sets, not records. Call its protect method",
        scheduled=False,
        remedy="Lower algorithm.c",
    )
    config_keys = {
        "variant": VARIANT,
        "c": Key(float, "EV charging's step, per household; chosen for you if null", above=0, argument=False),
        "averaging": Key(float, "η of the polynomial-decay average", 1.0, least=0),
    }
    state_spec = {"answered": State("The sum of the scaled broadcasts, in the tight variant")}
    mechanism: BroadcastMechanism | None

    def __init__(
        self,
        params: Params,
        network: Network,
        cost: SharedCost,
        sets: ConvexSet,
        lr: float | None = None,
        *,
        weights: ArrayLike | None = None,
        variant: str = "paper",
        averaging: float = 1.0,
        **options: Unpack[CommonOptions],
    ) -> None:
        require_choice("variant", variant, ("paper", "tight"))
        weights = np.ones(network.agents) if weights is None else np.asarray(weights, dtype=float)
        if weights.shape != (network.agents,) or not (weights > 0).all() or not averaging >= 0:
            raise InputError("weights must be above 0, one for each agent, and averaging at least 0.")
        stable = 2 / (weights.sum() * cost.lipschitz)
        if lr is None:
            lr = _TIGHT_STEP_SHARE * stable if variant == "tight" else stable
        if variant == "tight" and lr >= stable:
            raise InputError(f"The tight variant needs a step below 2/(nL); this one is {lr / stable:.3g} times that.")
        super().__init__(params, network, lr, decay=0.5 if variant == "paper" else 0, decay_after=1, **options)
        self.cost = cost
        self.sets = sets
        self.variant = variant
        self.averaging = averaging
        self.weights = torch.as_tensor(weights).to(self.flat())

    def protect(self, epsilon: float, rounds: int, sensitivity: float) -> BroadcastMechanism:
        """Make ``rounds`` broadcasts ε-private in one user's set.

        ``sensitivity`` Δ bounds how far an adjacent set moves any projection; it is 2δr + δE for charging sets.
        Signal k then moves by (k − 1)LΔ in ``paper``, and by LΔ in ``tight``. The noise has density
        ∝ exp(−‖w‖₂/b), except that ``tight`` EV charging has Laplace noise, as Δ holds there in ℓ1.
        """
        require_count(rounds=rounds)
        require_positive(sensitivity=sensitivity)
        if self.round or self.mechanism is not None:
            raise InputError("protect must come once, before the first step.")
        is_tight = self.variant == "tight"
        shift = self.cost.lipschitz * sensitivity
        if is_tight:
            shifts = [min(earlier_signals, 1) * shift for earlier_signals in range(rounds)]
        else:
            shifts = [earlier_signals * shift for earlier_signals in range(rounds)]
        # The bound in ℓ1 is proven for these two classes, and a subclass may compute something else.
        is_ev_charging = type(self.sets) is ChargingSet and type(self.cost) is LoadFlattening
        norm = 1 if is_tight and is_ev_charging else 2
        self.mechanism = BroadcastMechanism(epsilon, shifts, norm, self.network.agents, self.network.trials, self.seed)
        return self.mechanism

    def replay_conditions(self) -> dict[str, object]:
        inputs = tensor_digest(self.weights, *held_tensors(self.sets, self.cost))
        return super().replay_conditions() | {
            "sets or cost": inputs,
            "noise scale": self.mechanism and float(self.mechanism.scale),
        }

    def replay_probe(self) -> dict[str, object]:
        x = self.network.by_agent(self.flat())
        point = torch.linspace(1, 2, x.shape[2]).to(x)[None]
        answers = {"the cost": self.cost.gradient(point), "the sets": self.sets.project(x + point).sum(0)}
        return super().replay_probe() | answers

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        network = self.network
        memory = self.memory
        if self.round == 1 and self.mechanism is not None and x.any():
            raise InputError("A private run must start at 0: the first signal has no noise to hide a start point.")
        schedules = network.to_coordinator("r", x)
        signal = None
        if schedules is not None:  # only the coordinator's process has them
            signal = self.cost.gradient(torch.tensordot(self.weights, schedules, dims=1))
        if self.mechanism is not None:
            signal = self.mechanism.release(signal)
        broadcast = network.from_coordinator("p", None if signal is None else signal[None], like=x)
        move = -self.step_size() * broadcast
        if self.variant == "tight":
            memory["answered"] = move.add_(memory.get("answered", 0))
            return self.sets.project(network.by_agent(move)).reshape(x.shape)
        x = self.sets.project(network.by_agent(move.add_(x))).reshape(x.shape)
        average = self._state_table.average_name  # the paper's weighted average is the solution
        weight = (self.averaging + 1) / (self.averaging + self.round)
        memory[average] = memory.get(average, x).lerp(x, weight)
        return x


def suggest_rounds(epsilon: float, users: float, sensitivity: float, rate: float, variant: str = "paper") -> int:
    """Return the rounds K for ``DPPGD``, from public statistics.

    More rounds converge further, but each gets less of the budget. The balance is K ∝ (n·ε·rate/Δ)^⅓, whose constant is
    fitted on EV charging.

    Args:
        epsilon: The budget.
        users: Their number n.
        sensitivity: The bound Δ on how far a projection moves.
        rate: A typical entry of a schedule's limit.
        variant: ``paper``, or ``tight``.
    """
    require_positive(epsilon=epsilon, users=users, sensitivity=sensitivity, rate=rate)
    rounds = (_ROUNDS_GAIN * users * epsilon * rate / sensitivity) ** (1 / 3)
    if variant == "paper":
        rounds /= 2  # its sensitivity grows from round to round
    return max(2, round(rounds))
