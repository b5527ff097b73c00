"""Message hooks: what a hook sees, what its changes do, and the hooks that meter and record traffic."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from dptorch.comm.channels.channel import Channel

COORDINATOR = -1
"""The number that stands for the coordinator, as a sender or a recipient."""


@dataclass(slots=True)
class Messages:
    """A batch of messages: all those of one name that this process sends in one exchange.

    Args:
        name: The name under which the algorithm sends them.
        round: The round, counted from 1.
        senders: Each message's sender. The coordinator is −1.
        recipients: Each message's recipient.
        payload: The values, (values, trials, size). One that goes to several recipients is stored once.
        index: Message m carries ``payload[index[m]]``.
        sent: On a faulty network, (messages, trials), and False where nothing goes out.
        size: The bytes of a message, if they are not the payload's own.
    """

    name: str
    round: int
    senders: np.ndarray
    recipients: np.ndarray
    payload: Tensor
    index: np.ndarray
    sent: np.ndarray | None = None
    size: int | None = None

    def contents(self) -> Tensor:
        """Return a copy of what each message carries, as (messages, trials, size)."""
        return self.payload[torch.from_numpy(self.index)]


Hook = Callable[[Messages], Tensor | None]
"""A hook returns None to pass the messages on, or a new payload of the same shape to send instead.

What it changes stays with the sender, so the network keeps its mean. The meter counts the dtype that it returns.
"""


class HookCorrection:
    """The correction that keeps the network's mean when a hook changes a message: the sender keeps the difference.

    If agent i holds x_i and a hook sends s_i in its place, mixing gives

        Σ_j w_ij s_j + (Σ_j w_ij)(x_i − s_i)
    """

    def weight_in_mix(self, channel: "Channel", dtype: torch.dtype) -> Tensor:
        """Return the weight of x_i − s_i for each local agent, as (agents, 1, 1)."""
        return channel.row_sums(dtype)

    def refund_shares(self, channel: "Channel", gained: Tensor, shares: Tensor, sent: Tensor) -> None:
        """Add to each agent's ``gained``, in place, the part of its outgoing ``shares`` that was not ``sent``."""
        gained += channel.sum_outgoing(shares - sent)


class TrafficMeter:
    """A hook that counts the messages and payload bytes that this process sends.

    It counts those of trial 0, as the other hooks leave them.
    """

    def __init__(self) -> None:
        self.messages = 0
        self.bytes = 0

    def __call__(self, sent: Messages) -> None:
        count = len(sent.index) if sent.sent is None else int(np.count_nonzero(sent.sent[:, 0]))
        size = sent.size or sent.payload.shape[2] * sent.payload.element_size()
        self.add(count, size)

    def add(self, messages: int, size: int) -> None:
        """Count so many messages of ``size`` bytes each."""
        self.messages += messages
        self.bytes += messages * size


class Recorder:
    """A hook that keeps every message, as an eavesdropper would, in ``view``.

    Args:
        curious: Keep only the messages that these honest-but-curious agents send or receive.
    """

    def __init__(self, curious: Iterable[int] | None = None) -> None:
        self.curious = None if curious is None else np.fromiter(curious, dtype=np.int64)
        self.view: list[Messages] = []

    def __call__(self, sent: Messages) -> None:
        is_seen = np.ones(len(sent.index), dtype=bool) if sent.sent is None else sent.sent.any(1)
        if self.curious is not None:
            is_seen &= np.isin(sent.senders, self.curious) | np.isin(sent.recipients, self.curious)
        payload_rows, index = np.unique(sent.index[is_seen], return_inverse=True)
        seen = replace(
            sent,
            senders=sent.senders[is_seen],
            recipients=sent.recipients[is_seen],
            payload=sent.payload[torch.from_numpy(payload_rows)],
            index=index,
            sent=None if sent.sent is None else sent.sent[is_seen],
        )
        self.view.append(seen)
