"""This module holds a torch optimizer whose parameters are read and written as one (rows, size) tensor."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.optim.base.options import Params, Setting
from dptorch.optim.base.state import ROUND
from dptorch.optim.base.torch_overhead import hooked_on_demand, undecorated
from dptorch.problems.objective import ORIGINS

# A user may expect a parameter group to honour these, so one that it would ignore is refused.
_FAMILIAR_SETTINGS = (
    *("momentum", "dampening", "nesterov", "maximize", "betas", "eps", "amsgrad", "alpha", "lr_decay", "weight_decay"),
    *("decoupled_weight_decay", "rho", "decay", "decay_after", "local_steps", "gossip_steps", "adam", "clip"),
)
_PENALTIES = ("l1", "l2", "weight_decay")


class FlatOptimizer(Optimizer):
    """This optimizer presents its parameters as one (rows, size) tensor.

    The flat order is an objective's own, however its weights are grouped. A frozen parameter does not move.
    """

    zero_grad = undecorated(Optimizer.zero_grad)
    profile_hook_step = staticmethod(hooked_on_demand)  # type: ignore[assignment]

    def __init__(self, params: Params, network: Network, group_settings: dict[str, Setting]) -> None:
        super().__init__(params, group_settings)
        self.network = network
        self._require_a_row_for_each_agent()
        self._check_penalties()
        self._require_the_same_on_all_ranks()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group as torch does, but refuse a setting that this algorithm would ignore."""
        undecorated(Optimizer.add_param_group)(self, param_group)
        for name in _FAMILIAR_SETTINGS:
            if name in param_group and name not in self.defaults and _is_set(name, param_group[name]):
                raise InputError(
                    f"{type(self).__name__} has no {name} for a parameter group. It takes: {', '.join(self.defaults)}."
                )
        self._index_parameters()

    def _index_parameters(self) -> None:
        """List each parameter with the number of its group, in flat order, and note those that could be frozen."""
        listed = [(tensor, number) for number, group in enumerate(self.param_groups) for tensor in group["params"]]
        if all(parameter in ORIGINS for parameter, _ in listed):
            listed.sort(key=lambda pair: ORIGINS[pair[0]][0])
        self._listed = listed
        self._freezable: list[tuple[int, Tensor]] = []
        for position, (parameter, _) in enumerate(listed):
            # A user freezes the module's own parameter, of which an objective hands out a stacked copy.
            origin = ORIGINS[parameter][1]() if parameter in ORIGINS else parameter
            if origin is not None and origin.requires_grad:
                self._freezable.append((position, origin))

    def _require_a_row_for_each_agent(self) -> None:
        rows = self.network.rows
        for parameter in self._parameters():
            if rows > 1 and parameter.shape[:1] != (rows,):
                raise InputError(
                    f"Each parameter needs a leading axis of {rows}, one row for each local agent and trial, "
                    f"but one has shape {tuple(parameter.shape)}. Stack them, or use ModuleObjective."
                )

    def _check_penalties(self) -> None:
        """Raise an error for a negative penalty, and store each that is no tensor as a float."""
        for group in self.param_groups:
            for name in group.keys() & _PENALTIES:
                if not isinstance(group[name], Tensor):
                    group[name] = float(group[name])  # a NumPy number would not load with weights_only
                if not (torch.as_tensor(group[name]) >= 0).all():
                    raise InputError(f"{name} must be a number of at least 0, not {group[name]}.")

    def _require_the_same_on_all_ranks(self) -> None:
        """Raise an error unless all ranks have the same algorithm, dtype and shapes, apart from axes of length 1."""
        shapes = []
        for parameter in self._parameters():
            shape_of_a_row = parameter.shape[1:] if self.network.rows > 1 else parameter.shape
            shapes.append([length for length in shape_of_a_row if length != 1])
        self.network.require_agreement(
            algorithm=type(self).__name__, parameter_shapes=shapes, dtype=str(self.flat().dtype)
        )

    @property
    def memory(self) -> dict[str, Any]:
        """Return the algorithm's state between rounds: tensors and numbers by name, which ``state_dict`` saves."""
        return self.state[self.param_groups[0]["params"][0]]

    @property
    def round(self) -> int:
        """Return the round under way, counted from 1, or between steps the last one."""
        return self.memory.get(ROUND, 0)

    def _parameters(self) -> list[Tensor]:
        return [parameter for parameter, _ in self._listed]

    @property
    def has_frozen(self) -> bool:
        """Return whether any parameter has been frozen since this optimizer was made."""
        return bool(self._freezable) and any(not origin.requires_grad for _, origin in self._freezable)

    def keep_frozen(self, x: Tensor, before: Tensor) -> Tensor:
        """Return ``x`` with the values from ``before`` for the parameters that have been frozen since the start."""
        frozen = [position for position, origin in self._freezable if not origin.requires_grad]
        if not frozen:
            return x
        x = x.clone()
        sizes = [parameter.numel() // len(x) for parameter in self._parameters()]
        for position in frozen:
            x.split(sizes, dim=1)[position].copy_(before.split(sizes, dim=1)[position])
        return x

    def _join(self, tensors: list[Tensor]) -> Tensor:
        """Return tensors that are shaped as the parameters as one (rows, size) tensor."""
        pieces = [tensor.detach().reshape(self.network.rows, -1) for tensor in tensors]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)

    @property
    def _is_flat(self) -> bool:
        """Return whether there is one parameter, which is (rows, size) already."""
        shape = self._listed[0][0].shape
        return len(self._listed) == 1 and len(shape) == 2 and shape[0] == self.network.rows

    def flat(self) -> Tensor:
        """Return the parameters as (rows, size). The result may share memory with them."""
        return self._listed[0][0].detach() if self._is_flat else self._join(self._parameters())

    def assign(self, x: Tensor) -> None:
        """Copy a (rows, size) tensor into the parameters."""
        if self._is_flat and not torch.is_grad_enabled() and x.shape == self._listed[0][0].shape:
            self._listed[0][0].copy_(x)
            return
        parameters = self._parameters()
        pieces: tuple[Tensor, ...] = (x,)
        if len(parameters) > 1:
            pieces = x.split([parameter.numel() // len(x) for parameter in parameters], dim=1)
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.detach().copy_(piece.reshape_as(parameter))

    def setting(self, name: str) -> Setting:
        """Return a group setting: a number, or a tensor with a value for each coordinate.

        ``l2`` includes the weight decay.
        """
        groups = self.param_groups
        if len(groups) == 1 and not (name == "l2" and groups[0].get("weight_decay")):
            return groups[0][name]
        value = self._merged_setting(name)
        if name == "l2" and any(group.get("weight_decay") for group in groups):
            return value + self._merged_setting("weight_decay")
        return value

    def _merged_setting(self, name: str) -> Setting:
        """Return the groups' common value, or else their values for each coordinate in flat order."""
        if len(self.param_groups) == 1:
            return self.param_groups[0][name]
        distinct = {group[name] for group in self.param_groups}
        if len(distinct) == 1:
            (value,) = distinct
            if isinstance(value, float):
                return value
        return torch.cat([self._setting_of_parameter(name, position) for position in range(len(self._listed))])

    def _setting_of_parameter(self, name: str, position: int) -> Tensor:
        """Return one parameter's part of its group's setting, with a value for each coordinate."""
        parameter, number = self._listed[position]
        group = self.param_groups[number]
        first = self._listed[0][0]
        value = torch.as_tensor(group[name], dtype=first.dtype, device=first.device)
        sizes = [member.numel() // self.network.rows for member in group["params"]]
        place = next(index for index, member in enumerate(group["params"]) if member is parameter)
        return value.expand(sum(sizes)).split(sizes)[place]


def _is_set(name: str, value: object) -> bool:
    """Return whether a group's setting asks for something. Even ``decay=0`` does, since the default may not be 0."""
    return isinstance(value, Tensor) or bool(value) or name == "decay"
