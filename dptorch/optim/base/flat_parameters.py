"""A torch optimizer whose parameters are read and written as one (rows, size) tensor."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.optim.base.options import Params, Setting
from dptorch.optim.base.torch_overhead import hooked_on_demand, undecorated
from dptorch.problems.objective import ORIGINS

_OPTIMIZERS_SETTINGS = (
    *("momentum", "dampening", "nesterov", "maximize", "betas", "eps", "amsgrad", "alpha", "lr_decay", "weight_decay"),
    *("decoupled_weight_decay", "rho", "decay", "decay_after", "local_steps", "gossip_steps", "adam", "clip"),
)


class FlatOptimizer(Optimizer):
    """The flat order is an objective's own, however its weights are grouped. A frozen parameter does not move."""

    zero_grad = undecorated(Optimizer.zero_grad)
    profile_hook_step = staticmethod(hooked_on_demand)  # type: ignore[assignment]

    def __init__(self, params: Params, network: Network, group_settings: dict[str, Setting]) -> None:
        super().__init__(params, group_settings)
        self.network = network
        self._check_parameters()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        undecorated(Optimizer.add_param_group)(self, param_group)
        if idle := [
            n
            for n in _OPTIMIZERS_SETTINGS
            if n in param_group and n not in self.defaults and _is_set(n, param_group[n])
        ]:
            raise InputError(
                f"{type(self).__name__} has no {idle[0]} for a parameter group. It takes: {', '.join(self.defaults)}."
            )
        listed = [(parameter, k) for k, group in enumerate(self.param_groups) for parameter in group["params"]]
        if all(parameter in ORIGINS for parameter, _ in listed):
            listed.sort(key=lambda pair: ORIGINS[pair[0]][0])
        self._listed = listed
        origins = [ORIGINS[parameter][1]() if parameter in ORIGINS else parameter for parameter, _ in listed]
        self._freezable = [
            (k, origin) for k, origin in enumerate(origins) if origin is not None and origin.requires_grad
        ]

    def _check_parameters(self) -> None:
        rows = self.network.rows
        for parameter in self._parameters():
            if rows > 1 and parameter.shape[:1] != (rows,):
                raise InputError(
                    f"Each parameter needs a leading axis of {rows}, one row for each local agent and trial, "
                    f"but one has shape {tuple(parameter.shape)}. Stack them, or use ModuleObjective."
                )
        for group in self.param_groups:
            for name in {"l1", "l2", "weight_decay"} & group.keys():
                if not isinstance(group[name], Tensor):
                    group[name] = float(group[name])  # a NumPy number would not load with weights_only
                if not (torch.as_tensor(group[name]) >= 0).all():
                    raise InputError(f"{name} must be a number of at least 0, not {group[name]}.")
        shapes = [list(p.shape[1:] if rows > 1 else p.shape) for p in self._parameters()]
        self.network.require_agreement(
            algorithm=type(self).__name__,
            parameter_shapes=[[size for size in shape if size != 1] for shape in shapes],
            dtype=str(self.flat().dtype),
        )

    @property
    def memory(self) -> dict[str, Any]:
        """The algorithm's state between rounds: tensors and numbers, saved by ``state_dict``."""
        return self.state[self.param_groups[0]["params"][0]]

    @property
    def round(self) -> int:
        """The round under way, counted from 1; between steps, the last one."""
        return self.memory.get("round", 0)

    def _parameters(self) -> list[Tensor]:
        return [parameter for parameter, _ in self._listed]

    def keep_frozen(self, x: Tensor, before: Tensor) -> Tensor:
        """``x``, with the values from ``before`` for the parameters that have been frozen since the start."""
        if frozen := [position for position, origin in self._freezable if not origin.requires_grad]:
            x, sizes = x.clone(), [parameter.numel() // len(x) for parameter in self._parameters()]
            for position in frozen:
                x.split(sizes, dim=1)[position].copy_(before.split(sizes, dim=1)[position])
        return x

    @property
    def has_frozen(self) -> bool:
        return bool(self._freezable) and any(not origin.requires_grad for _, origin in self._freezable)

    def _join(self, tensors: list[Tensor]) -> Tensor:
        pieces = [tensor.detach().reshape(self.network.rows, -1) for tensor in tensors]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)

    @property
    def _is_flat(self) -> bool:
        """There is one parameter, and it is (rows, size) already."""
        shape = self._listed[0][0].shape
        return len(self._listed) == 1 and len(shape) == 2 and shape[0] == self.network.rows

    def flat(self) -> Tensor:
        """The parameters as (rows, size)."""
        return self._listed[0][0].detach() if self._is_flat else self._join(self._parameters())

    def assign(self, x: Tensor) -> None:
        if self._is_flat and not torch.is_grad_enabled() and x.shape == self._listed[0][0].shape:
            self._listed[0][0].copy_(x)
            return
        parameters = self._parameters()
        pieces = x.split([p.numel() // len(x) for p in parameters], dim=1) if len(parameters) > 1 else [x]
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.detach().copy_(piece.reshape_as(parameter))

    def setting(self, name: str) -> Setting:
        """A group setting: a number, or a tensor with one value for each coordinate. ``l2`` includes weight decay."""
        groups = self.param_groups
        if len(groups) == 1 and not (name == "l2" and groups[0].get("weight_decay")):
            return groups[0][name]
        value = self._setting(name)
        if name == "l2" and any(group.get("weight_decay") for group in self.param_groups):
            return value + self._setting("weight_decay")
        return value

    def _setting(self, name: str) -> Setting:
        if len(self.param_groups) == 1:
            return self.param_groups[0][name]
        if len(same := {group[name] for group in self.param_groups}) == 1 and isinstance(value := same.pop(), float):
            return value
        like, rows = self._listed[0][0], self.network.rows
        values = (
            torch.as_tensor(self.param_groups[k][name], dtype=like.dtype, device=like.device) for _, k in self._listed
        )
        return torch.cat([self._spread(value, position, rows) for position, value in enumerate(values)])

    def _spread(self, value: Tensor, position: int, rows: int) -> Tensor:
        """One parameter's part of its group's setting."""
        parameter, group = self._listed[position]
        own = self.param_groups[group]["params"]
        sizes = [other.numel() // rows for other in own]
        return value.expand(sum(sizes)).split(sizes)[next(k for k, other in enumerate(own) if other is parameter)]


def _is_set(name: str, value: object) -> bool:
    return isinstance(value, Tensor) or bool(value) or name == "decay"
