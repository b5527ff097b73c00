"""One process's part of a network: the agents that it hosts, its hooks, and its link to the other ranks."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch._compat.network import EarlierNetworkNames
from dptorch._utils.random_streams import Stream
from dptorch.comm.hooks import Hook, Messages, TrafficMeter
from dptorch.errors import InputError, require_count

AnyHook = TypeVar("AnyHook", bound=Hook)
Json = TypeVar("Json")


class Host(EarlierNetworkNames):
    """The base of ``Network``, and all that a ``Channel`` needs of it. It knows no graph.

    Each rank hosts a consecutive block of agents. A backend with several ranks sets ``rank`` and ``ranks``
    before this constructor runs, and overrides ``swap`` and ``share``.
    """

    rank, ranks = 0, 1
    witness: Callable[[int, list[Tensor]], None] | None = None  # is shown the messages that come from other ranks
    hooks_keep_the_mean = True  # not for a private run of the first release, which must replay as it ran

    def __init__(self, agents: int, trials: int, device: str | torch.device) -> None:
        require_count(agents=agents, trials=trials)
        if self.ranks > agents:
            raise InputError(
                f"There are more ranks ({self.ranks}) than agents ({agents}), and every rank needs an "
                "agent. Launch fewer processes or raise agents."
            )
        self.agents, self.trials, self.device = agents, trials, torch.device(device)
        self._bounds = np.arange(self.ranks + 1) * agents // self.ranks
        self.local = self.agents_of(self.rank)
        self.rows = len(self.local) * trials
        self.round = 0
        self.hooks: list[Hook] = []

    def agents_of(self, rank: int) -> range:
        return range(int(self._bounds[rank]), int(self._bounds[rank + 1]))

    def rank_of(self, agents: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._bounds, agents, side="right") - 1

    def by_agent(self, value: Tensor) -> Tensor:
        """(rows, size) as (local agents, trials, size)."""
        return value.reshape(len(self.local), self.trials, -1)

    def per_row(self, values: ArrayLike, dtype: torch.dtype = torch.float64) -> Tensor:
        """One number for each agent of the whole network, as a (rows, 1) column."""
        column = torch.as_tensor(np.asarray(values)[self.local], dtype=dtype, device=self.device)
        return column.repeat_interleave(self.trials)[:, None]

    def stream(self, purpose: str, seed: int | None) -> Stream:
        """A random stream with one slot for each row."""
        first = self.local.start * self.trials
        return Stream(purpose, seed, range(first, first + self.rows), self.agents * self.trials)

    def register_hook(self, hook: AnyHook) -> AnyHook:
        """Pass every message that this process sends to ``hook``, after the earlier hooks. Meters come last."""
        self.hooks.append(hook)
        self.hooks.sort(key=lambda other: isinstance(other, TrafficMeter))
        return hook

    @property
    def has_other_hooks(self) -> bool:
        """Than plain meters, which need only a count."""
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
        """Run the hooks, and return the payload to send."""
        is_sized = size is not None
        for hook in self.hooks:
            changed = hook(Messages(name, self.round, senders, recipients, payload, index, sent, size))
            if changed is not None:
                if not isinstance(changed, Tensor) or changed.shape != payload.shape:
                    raise InputError(f"A hook must return None or a tensor of shape {tuple(payload.shape)}.")
                if changed.element_size() < payload.element_size() and not is_sized:
                    size = changed.shape[2] * changed.element_size()
                payload = changed.to(payload.dtype)
        return payload

    def route(self, values: Tensor, rows_to: Mapping[int, Tensor | slice], rows_from: Mapping[int, int]) -> Tensor:
        """Send each rank its rows of ``values``, and return the rows that arrive, in the order of the ranks."""
        pieces = {peer: values[rows] for peer, rows in rows_to.items()}
        arrived = {peer: values.new_empty(count, *values.shape[1:]) for peer, count in rows_from.items()}
        arrived.pop(self.rank, None)
        kept = pieces.pop(self.rank, values[:0])
        self.send_and_receive(pieces, arrived)
        self.hear([arrived[peer] for peer in sorted(arrived)])
        arrived[self.rank] = kept
        return torch.cat([arrived[peer] for peer in sorted(arrived)])

    def hear(self, arrived: list[Tensor]) -> None:
        if self.witness is not None and arrived:
            self.witness(self.round, arrived)

    def sum_over_ranks(self, value: Tensor) -> Tensor:
        """By way of rank 0. This is for diagnostics: it bypasses the hooks, so algorithms never call it."""
        if self.ranks == 1:
            return value
        if self.rank:
            self.send_and_receive({0: value}, {})
            self.send_and_receive({}, {0: (total := value.new_empty(value.shape))})
            return total
        others = {rank: value.new_empty(value.shape) for rank in range(1, self.ranks)}
        self.send_and_receive({}, others)
        total = torch.stack([value, *others.values()]).sum(0)
        self.send_and_receive(dict.fromkeys(others, total), {})
        return total

    def send_and_receive(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """Send to and receive from other ranks, in one batch."""
        assert not outgoing and not incoming, "one process has no peers"

    def all_gather(self, value: Json) -> list[Json]:
        """Every rank's ``value``, which is public and made of JSON types."""
        return [value]
