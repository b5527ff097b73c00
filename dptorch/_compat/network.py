"""The names that a network's methods had in earlier releases."""

from typing import Any

import numpy as np
from torch import Tensor


class EarlierNetworkNames:
    """A base class of ``Network`` that forwards the old names of its methods to the new ones."""

    def share(self: Any, value: Any) -> list[Any]:
        return self.all_gather(value)

    def swap(self: Any, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        self.send_and_receive(outgoing, incoming)

    def announce(
        self: Any,
        name: str,
        senders: np.ndarray,
        recipients: np.ndarray,
        payload: Tensor,
        index: np.ndarray,
        sent: np.ndarray | None = None,
        size: int | None = None,
    ) -> Tensor:
        return self.run_hooks(name, senders, recipients, payload, index, sent, size)
