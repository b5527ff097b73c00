"""What a network keeps for earlier versions: the old names of its methods, and the first version's hooks."""

from collections.abc import Callable
from inspect import getattr_static
from typing import Any

import torch
from torch import Tensor

NEW_NAMES = {"share": "all_gather", "swap": "send_and_receive", "announce": "run_hooks"}


def use_first_version_hooks(network: Any) -> None:
    """Make ``network`` treat its hooks as dptorch bfb0664 did, so that a private run of that version replays exactly.

    This also reaches the channels that the network has already made.
    """
    network._hook_correction = _FirstVersionHookCorrection()


class _FirstVersionHookCorrection:
    """Stands in for ``comm.hooks.HookCorrection``. What a hook withheld from the neighbours was lost to the mean."""

    def weight_in_mix(self, channel: Any, dtype: torch.dtype) -> Tensor:
        """Return w_ii, so that the sender merely mixes its own value in place of the one that it sent."""
        return channel.on_diagonal(channel.matrix, dtype)

    def refund_shares(self, channel: Any, gained: Tensor, shares: Tensor, sent: Tensor) -> None:
        """Give nothing back to the senders."""


class EarlierNetworkNames:
    """A base class of ``Network`` under which a method's old name and its new one mean the same in every subclass.

    dptorch calls only the new names. A class that defines a method under either name gets it under the other too, so
    an override of an old name takes effect, and ``super()`` finds the parent's method by both.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for old_name, new_name in NEW_NAMES.items():
            _define_both_names(cls, old_name, new_name)

    @property
    def hooks_keep_the_mean(self) -> bool:
        return not isinstance(vars(self).get("_hook_correction"), _FirstVersionHookCorrection)

    @hooks_keep_the_mean.setter
    def hooks_keep_the_mean(self, keeps_the_mean: bool) -> None:
        if keeps_the_mean:
            vars(self).pop("_hook_correction", None)
        else:
            use_first_version_hooks(self)


def _define_both_names(cls: type, old_name: str, new_name: str) -> None:
    """Give ``cls`` the missing name of the method that comes first in its order of bases, which may be a mixin's."""
    for base in cls.__mro__:
        has_old_name = old_name in vars(base)
        has_new_name = new_name in vars(base)
        if has_old_name and not has_new_name:
            setattr(cls, new_name, vars(base)[old_name])
        if has_new_name and not has_old_name:
            setattr(cls, old_name, _OldName(old_name, new_name, vars(base)[new_name]))
        if has_old_name or has_new_name:
            return


class _OldName:
    """The old name of one class's ``method``. Assigning to it on a network replaces that network's method."""

    def __init__(self, old_name: str, new_name: str, method: Any) -> None:
        self._old_name = old_name
        self._new_name = new_name
        self._method = method

    def __get__(self, network: object | None, owner: type) -> Callable[..., Any]:
        is_reached_by_super = getattr_static(owner, self._old_name) is not self
        if network is None or is_reached_by_super:
            return self._method.__get__(network, owner)
        return getattr(network, self._new_name)

    def __set__(self, network: object, method: Callable[..., Any]) -> None:
        setattr(network, self._new_name, method)

    def __delete__(self, network: object) -> None:
        delattr(network, self._new_name)
