"""One process's part of a network: the agents that it hosts, its hooks, and its link to the other ranks."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch._compat.network import EarlierNetworkNames
from dptorch._utils.random_streams import Stream
from dptorch.comm.hooks import Hook, HookCorrection, Messages, TrafficMeter
from dptorch.errors import InputError, require_count

AnyHook = TypeVar("AnyHook", bound=Hook)
Json = TypeVar("Json")


class Host(EarlierNetworkNames):
    """The base class of ``Network``, and all that a ``Channel`` needs of it. It knows no graph.

    Each rank hosts a consecutive block of agents. A subclass with several ranks sets ``rank`` and ``ranks`` before this
    constructor runs, and overrides ``send_and_receive`` and ``all_gather``.

    Attributes:
        local: The agents that this rank hosts.
        rows: The number of rows of a tensor that they hold, which is one for each local agent and trial.
        round: The current round, counted from 1. It is 0 during set-up.
        witness: The hook for this site's transcript, or None. Message hooks see what a rank sends. This one is called
            with the round and the tensors that an algorithm's exchange has brought from other ranks, before they are
            used. A resumed private run repeats rounds with the same noise, which is safe only if it receives the same
            messages again. So it compares them with its transcript here, and raises an error if they differ.
    """

    rank = 0
    ranks = 1
    witness: Callable[[int, list[Tensor]], None] | None = None
    _hook_correction = HookCorrection()

    def __init__(self, agents: int, trials: int, device: str | torch.device) -> None:
        require_count(agents=agents, trials=trials)
        if self.ranks > agents:
            raise InputError(
                f"There are more ranks ({self.ranks}) than agents ({agents}), and every rank needs an "
                "agent. Launch fewer processes or raise agents."
            )
        self.agents = agents
        self.trials = trials
        self.device = torch.device(device)
        self._bounds = np.arange(self.ranks + 1) * agents // self.ranks  # each rank's first agent, and then the end
        self.local = self.agents_of(self.rank)
        self.rows = len(self.local) * trials
        self.round = 0
        self.hooks: list[Hook] = []

    def agents_of(self, rank: int) -> range:
        """Return the agents that ``rank`` hosts."""
        return range(int(self._bounds[rank]), int(self._bounds[rank + 1]))

    def rank_of(self, agents: np.ndarray) -> np.ndarray:
        """Return the rank that hosts each of the ``agents``."""
        return np.searchsorted(self._bounds, agents, side="right") - 1

    def by_agent(self, value: Tensor) -> Tensor:
        """Reshape (rows, size) to (local agents, trials, size)."""
        return value.reshape(len(self.local), self.trials, -1)

    def per_row(self, values: ArrayLike, dtype: torch.dtype = torch.float64) -> Tensor:
        """Turn one number for each agent of the whole network into a (rows, 1) column."""
        column = torch.as_tensor(np.asarray(values)[self.local], dtype=dtype, device=self.device)
        return column.repeat_interleave(self.trials)[:, None]

    def stream(self, purpose: str, seed: int | None) -> Stream:
        """Return a random stream with one slot for each row."""
        first_row = self.local.start * self.trials
        return Stream(purpose, seed, range(first_row, first_row + self.rows), self.agents * self.trials)

    def register_hook(self, hook: AnyHook) -> AnyHook:
        """Pass every message that this process sends to ``hook``, after the earlier hooks. Meters come last."""
        self.hooks.append(hook)
        self.hooks.sort(key=lambda other: isinstance(other, TrafficMeter))
        return hook

    @property
    def has_other_hooks(self) -> bool:
        """Whether any hook needs the messages themselves. A plain ``TrafficMeter`` needs only their count."""
        return bool(self.hooks) and any(type(hook) is not TrafficMeter for hook in self.hooks)

    def run_hooks(
        self,
        name: str,
        senders: np.ndarray,
        recipients: np.ndarray,
        payload: Tensor,
        index: np.ndarray,
        sent: np.ndarray | None = None,
        size: int | None = None,
    ) -> Tensor:
        """Show a batch of ``Messages`` with these fields to each hook in turn, and return the payload to send.

        The result is ``payload`` itself unless a hook has replaced it.
        """
        is_size_given = size is not None
        for hook in self.hooks:
            changed = hook(Messages(name, self.round, senders, recipients, payload, index, sent, size))
            if changed is None:
                continue
            if not isinstance(changed, Tensor) or changed.shape != payload.shape:
                raise InputError(f"A hook must return None or a tensor of shape {tuple(payload.shape)}.")
            if changed.element_size() < payload.element_size() and not is_size_given:
                size = changed.shape[2] * changed.element_size()  # the meter counts the narrower dtype
            payload = changed.to(payload.dtype)
        return payload

    def route(self, values: Tensor, rows_to: Mapping[int, Tensor | slice], rows_from: Mapping[int, int]) -> Tensor:
        """Send each rank its rows of ``values``, and return the rows that arrive, in the order of the ranks.

        ``rows_to`` selects the rows for each rank, and ``rows_from`` counts those from each. Both may name this rank.
        """
        outgoing = {peer: values[rows] for peer, rows in rows_to.items()}
        incoming = {peer: values.new_empty(count, *values.shape[1:]) for peer, count in rows_from.items()}
        incoming.pop(self.rank, None)
        kept = outgoing.pop(self.rank, values[:0])
        self.send_and_receive(outgoing, incoming)
        self.hear([incoming[peer] for peer in sorted(incoming)])
        incoming[self.rank] = kept
        return torch.cat([incoming[peer] for peer in sorted(incoming)])

    def hear(self, arrived: list[Tensor]) -> None:
        """Pass the tensors that have arrived from other ranks to ``witness``, the hook for the site's transcript."""
        if self.witness is not None and arrived:
            self.witness(self.round, arrived)

    def sum_over_ranks(self, value: Tensor) -> Tensor:
        """Return the sum of every rank's ``value``, by way of rank 0.

        This is for diagnostics. It bypasses the hooks, so algorithms never call it.
        """
        if self.ranks == 1:
            return value
        if self.rank != 0:
            total = value.new_empty(value.shape)
            self.send_and_receive({0: value}, {})
            self.send_and_receive({}, {0: total})
            return total
        others = {rank: value.new_empty(value.shape) for rank in range(1, self.ranks)}
        self.send_and_receive({}, others)
        total = torch.stack([value, *others.values()]).sum(0)
        self.send_and_receive(dict.fromkeys(others, total), {})
        return total

    def gather(self, value: Tensor) -> Tensor | None:
        """Join every rank's (local agents, ...) on rank 0. The other ranks get None.

        This bypasses the hooks, so algorithms never call it.
        """
        if self.ranks == 1:
            return value
        if self.rank != 0:
            self.send_and_receive({0: value}, {})
            return None
        others = {rank: value.new_empty(len(self.agents_of(rank)), *value.shape[1:]) for rank in range(1, self.ranks)}
        self.send_and_receive({}, others)
        return torch.cat([value, *others.values()])

    def send_and_receive(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """Send each rank its ``outgoing`` tensor, and fill the ``incoming`` tensors from their ranks, in one batch."""
        assert not outgoing and not incoming, "one process has no peers"

    def all_gather(self, value: Json) -> list[Json]:
        """Return every rank's ``value``, which must be public and made of JSON types."""
        return [value]
