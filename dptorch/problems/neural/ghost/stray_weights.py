"""The fast path gives each record its own view of the weights. Code that holds the module's own would go around that.

A proximal term in the loss does so, and so does a layer that keeps a list of parameters. Its gradient may be 0 in one
round and large in the next, so no trial can rule it out. Every pass therefore watches for it.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

STRAY_WEIGHTS = "the loss or a layer reads the module's weights by a reference of its own, as a proximal term does"


class WatchingWeights(TorchFunctionMode):
    """In this mode, ``is_tripped`` shows whether any call has read the values of one of these ``weights``."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__()
        self.is_tripped = False
        self._ids = {id(weight) for weight in weights}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if self._ids and self._holds_one((*args, *kwargs.values())):
            self.is_tripped |= isinstance(result, Tensor | float | list)  # a shape or a device is no value
        return result

    def _holds_one(self, arguments: Iterable[Any]) -> bool:
        return any(
            self._holds_one(each) if type(each) in (list, tuple) else id(each) in self._ids for each in arguments
        )
