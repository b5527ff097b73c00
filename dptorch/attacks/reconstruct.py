"""Recover an agent's gradient from recorded messages and public constants, and from nothing else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dptorch.comm.hooks import Messages
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.traits import MessageForm
from dptorch.optim.registry import shipped_algorithms

View = Sequence[Messages]


@dataclass
class Public:
    """What everyone knows, and an attack may use.

    Args:
        algorithm: The algorithm's name or class.
        weights: Its dense mixing matrix.
        steps: Each round's nominal step.
    """

    algorithm: str | type[AgentOptimizer]
    weights: np.ndarray
    steps: Sequence[float]

    @property
    def form(self) -> MessageForm | None:
        kind = shipped_algorithms().get(self.algorithm) if isinstance(self.algorithm, str) else self.algorithm
        return None if kind is None else kind.traits.message_form


class Recovered(NamedTuple):
    """An estimate of the victim's gradient in ``round``, for trial 0."""

    gradient: Tensor
    round: int


def _sent(view: View, name: str, round_: int, sender: int) -> dict[int, Tensor]:
    """What the view holds of the sender's messages, by recipient."""
    for batch in view:
        if (batch.name, batch.round) == (name, round_):
            own = batch.senders == sender
            return dict(zip(batch.recipients[own].tolist(), batch.payload[batch.index[own], 0], strict=True))
    return {}


def _state(view: View, public: Public, round_: int, agent: int) -> Tensor | None:
    """The agent's x, if it sent it; from a PDG message, the guess that ignores the private part."""
    if plain := _sent(view, "x", round_, agent):
        return next(iter(plain.values()))
    weights = public.weights[:, agent]
    for recipient, message in _sent(view, "v", round_, agent).items():
        if weights[recipient] and public.form == "masked state":
            return message / weights[recipient]
        if weights[recipient] and (earlier := _state(view, public, round_ - 1, agent)) is not None:
            return (message + (public.weights[recipient] @ weights) * earlier) / (2 * weights[recipient])
    return None


def first_message(view: View, public: Public, victim: int) -> Recovered | None:
    """Gradient tracking starts at y⁰ = g⁰, so the first y that a neighbour receives is a bare gradient."""
    for name, round_ in (("y", 1), ("y", 2), ("v", 1), ("v", 2)):
        for recipient, message in _sent(view, name, round_, victim).items():
            if public.form == "pushed shares":  # the sender's equal share, unless its weights are private
                message = message * int(np.count_nonzero(public.weights[:, victim]))
            if public.weights[recipient, victim]:
                return Recovered(message, round_)
    return None


def invert(view: View, public: Public, victim: int) -> Recovered | None:
    """Solve x¹ = Wx⁰ − λg⁰ for g⁰. It needs the states of the victim and of all its neighbours."""
    row = public.weights[victim]
    states: list[Any] = [_state(view, public, 1, agent) for agent in np.flatnonzero(row).tolist()]
    following = _state(view, public, 2, victim)
    if following is None or any(state is None for state in states) or public.form == "stepped state":
        return None
    return Recovered((torch.tensor(row[row > 0]) @ torch.stack(states) - following) / public.steps[0], 1)


def direction(view: View, public: Public, victim: int) -> Recovered | None:
    """In pdg_ds, v_ij/w_ij − v_lj/w_lj is parallel to g_j. Its sign and length stay hidden."""
    scaled = [v / public.weights[i, victim] for i, v in _sent(view, "v", 1, victim).items()]
    return Recovered((scaled[0] - scaled[1]) / public.steps[0], 1) if len(scaled) > 1 else None


def net_flow(view: View, public: Public, victim: int) -> Recovered | None:
    """What an agent takes in, less what it gives out, balances its gradient at the optimum.

    push_pull: g = Σ (y sent − y received).    pdg_nds: λ₀g = (Wx⁰ − x⁰) + Σ (received − sent).
    pdg_ds: g = Σ (received − sent) / Σ λ̄_k, over the last quarter of the rounds.
    """
    name = {"pushed shares": "y", "masked state": "v", "masked pair": "v"}.get(str(public.form))
    rounds, row = len(public.steps), public.weights[victim]
    late = 3 * rounds // 4 if public.form == "masked state" else 0
    batches = [batch for batch in view if batch.name == name and batch.round > late]
    if not batches or not set(np.flatnonzero(row)) <= {victim, *batches[0].senders[batches[0].recipients == victim]}:
        return None
    signs = torch.tensor((batches[0].recipients == victim) * 1.0 - (batches[0].senders == victim))
    flow = signs @ torch.stack([batch.payload[:, 0] for batch in batches]).sum(0)[batches[0].index]
    if public.form == "pushed shares":
        return Recovered(-flow, rounds)
    if public.form == "masked state":
        return Recovered(flow / sum(public.steps[late:]), rounds)
    starts: dict[int, Any] = {agent: _state(view, public, 1, agent) for agent in np.flatnonzero(row).tolist()}
    mixed = sum(row[agent] * start for agent, start in starts.items())
    return Recovered((mixed - starts[victim] + flow) / public.steps[-1], rounds)


ATTACKS: dict[str, Callable[[View, Public, int], Recovered | None]] = {
    attack.__name__: attack for attack in (first_message, invert, direction, net_flow)
}
"""Each returns None where the algorithm or the view gives it nothing to work on."""
