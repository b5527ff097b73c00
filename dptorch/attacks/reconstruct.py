"""Gradient leakage attacks, which recover an agent's gradient from recorded messages and public constants alone.

Each is called as ``attack(view, public, victim)``, with a ``Recorder``'s view, a ``Public`` and the victim's number. It
returns the gradient and its round, or None where the algorithm or the view gives it nothing to work on.

An attack depends on the form of the messages, which each algorithm declares as its ``message_form``:

    state            The agent sends its state x.
    stepped state    It sends x − λg, its state after a local step of size λ along its gradient g.
    pushed shares    It splits its gradient tracker y among its out-neighbours, as ``push_pull`` does.
    masked state     It sends v ≈ Wx, less a random share of its step, as ``pdg_ds`` does.
    masked pair      It sends v ≈ 2Wx − W²x_previous, masked likewise, as ``pdg_nds`` does.

Rounds count from 1, so the messages of round 1 carry x⁰.
"""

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
"""The messages that an adversary has seen. Algorithms call a state x, a gradient tracker y, and a PDG message v."""

# The name of the messages that carry a conserved quantity, for each form of message that has one.
_FLOW_NAMES: dict[MessageForm | None, str] = {"pushed shares": "y", "masked state": "v", "masked pair": "v"}


@dataclass
class Public:
    """The public constants of a run, which an attack may use.

    Args:
        algorithm: The algorithm's name or class.
        weights: Its dense mixing matrix.
        steps: Each round's nominal step size.
    """

    algorithm: str | type[AgentOptimizer]
    weights: np.ndarray
    steps: Sequence[float]

    @property
    def form(self) -> MessageForm | None:
        """The ``message_form`` that the algorithm declares, or None if its name is unknown."""
        algorithm = shipped_algorithms().get(self.algorithm) if isinstance(self.algorithm, str) else self.algorithm
        return None if algorithm is None else algorithm.traits.message_form


class Recovered(NamedTuple):
    """An estimate of the victim's gradient in ``round``, for trial 0."""

    gradient: Tensor
    round: int


def first_message(view: View, public: Public, victim: int) -> Recovered | None:
    """Read the gradient off the first tracking message. Gradient tracking starts at y⁰ = g⁰, and sends that."""
    for name, round_ in (("y", 1), ("y", 2), ("v", 1), ("v", 2)):
        for recipient, message in _messages_from(view, name, round_, victim).items():
            if not public.weights[recipient, victim]:
                continue
            if public.form == "pushed shares":  # each recipient gets an equal share, unless the weights are private
                message = message * int(np.count_nonzero(public.weights[:, victim]))
            return Recovered(message, round_)
    return None


def invert(view: View, public: Public, victim: int) -> Recovered | None:
    """Solve the first update, x¹ = Wx⁰ − λg⁰, for g⁰. This needs the states of the victim and all its neighbours."""
    if public.form == "stepped state":  # such an algorithm sends x − λg, and never x
        return None
    first_states = list(_first_states(view, public, victim).values())
    second_state = _state(view, public, 2, victim)
    if second_state is None or any(state is None for state in first_states):
        return None
    row = public.weights[victim]
    mixed = torch.tensor(row[row > 0]) @ torch.stack(first_states)
    return Recovered((mixed - second_state) / public.steps[0], 1)


def direction(view: View, public: Public, victim: int) -> Recovered | None:
    """Recover the gradient's direction from two messages of one round. Its sign and length stay hidden.

    In ``pdg_ds``, agent j's messages to i and l give v_ij/w_ij − v_lj/w_lj, which is parallel to g_j.
    """
    messages = _messages_from(view, "v", 1, victim)
    unweighted = [message / public.weights[recipient, victim] for recipient, message in messages.items()]
    if len(unweighted) < 2:
        return None
    return Recovered((unweighted[0] - unweighted[1]) / public.steps[0], 1)


def net_flow(view: View, public: Public, victim: int) -> Recovered | None:
    """Recover the gradient at the optimum, which balances what the victim has received less what it has sent.

        push_pull    g = Σ (y sent − y received)
        pdg_ds       g = Σ (received − sent) / Σ λ̄_k, over the last quarter of the rounds
        pdg_nds      λ₀g = (Wx⁰ − x⁰) + Σ (received − sent)

    This needs the messages on all of the victim's links.
    """
    form = public.form
    rounds = len(public.steps)
    skipped_rounds = 3 * rounds // 4 if form == "masked state" else 0
    batches = [batch for batch in view if batch.name == _FLOW_NAMES.get(form) and batch.round > skipped_rounds]
    if not batches or not _covers_in_neighbours(batches[0], public, victim):
        return None
    inflow = _net_inflow(batches, victim)
    if form == "pushed shares":
        return Recovered(-inflow, rounds)
    if form == "masked state":
        return Recovered(inflow / sum(public.steps[skipped_rounds:]), rounds)
    first_states = _first_states(view, public, victim)
    mixed = sum(public.weights[victim, agent] * state for agent, state in first_states.items())
    return Recovered((mixed - first_states[victim] + inflow) / public.steps[-1], rounds)


ATTACKS: dict[str, Callable[[View, Public, int], Recovered | None]] = {
    attack.__name__: attack for attack in (first_message, invert, direction, net_flow)
}
"""The attacks by name."""


def _messages_from(view: View, name: str, round_: int, sender: int) -> dict[int, Tensor]:
    """Return the sender's messages of one name and round that the view holds, by recipient."""
    for batch in view:
        if batch.name == name and batch.round == round_:
            is_own = batch.senders == sender
            recipients = batch.recipients[is_own].tolist()
            return dict(zip(recipients, batch.payload[batch.index[is_own], 0], strict=True))
    return {}


def _state(view: View, public: Public, round_: int, agent: int) -> Tensor | None:
    """Return the agent's state x in a round, or None if the view does not show it.

    A PDG method sends no x. There the result is the guess that ignores the private part of its message.
    """
    plain_states = _messages_from(view, "x", round_, agent)
    if plain_states:
        return next(iter(plain_states.values()))
    column = public.weights[:, agent]
    for recipient, message in _messages_from(view, "v", round_, agent).items():
        weight = column[recipient]
        if not weight:
            continue
        if public.form == "masked state":  # v ≈ W x
            return message / weight
        previous_state = _state(view, public, round_ - 1, agent)
        if previous_state is not None:  # v ≈ 2W x − W² x_previous
            two_hop_weight = public.weights[recipient] @ column
            return (message + two_hop_weight * previous_state) / (2 * weight)
    return None


def _first_states(view: View, public: Public, victim: int) -> dict[int, Any]:
    """Return x⁰ of the victim and of each of its in-neighbours, or None for one that the view does not show."""
    agents = np.flatnonzero(public.weights[victim]).tolist()
    return {agent: _state(view, public, 1, agent) for agent in agents}


def _covers_in_neighbours(batch: Messages, public: Public, victim: int) -> bool:
    """Return whether the batch holds a message to the victim from each of its in-neighbours."""
    seen_senders = batch.senders[batch.recipients == victim]
    return set(np.flatnonzero(public.weights[victim])) <= {victim, *seen_senders}


def _net_inflow(batches: list[Messages], victim: int) -> Tensor:
    """Return all that the victim receives in these batches, less all that it sends. They must share their edges."""
    edges = batches[0]
    signs = (edges.recipients == victim).astype(float) - (edges.senders == victim)
    totals = torch.stack([batch.payload[:, 0] for batch in batches]).sum(0)
    return torch.tensor(signs) @ totals[edges.index]
