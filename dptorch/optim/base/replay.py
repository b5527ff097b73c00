"""Saving, loading and copying an optimizer. A private one replays its noise, so it must also replay its values."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from dptorch._utils.digests import tensor_digest
from dptorch._utils.random_streams import Stream
from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.optim.base.flat_parameters import FlatOptimizer
from dptorch.optim.base.options import Params, Setting
from dptorch.optim.base.torch_overhead import undecorated
from dptorch.privacy.coordinator_mechanisms import SignalMechanism
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.noise import refuse_copy
from dptorch.problems.objective import Objective

_NOT_REPLAYED = ("seed", "average_after")
_SCHEDULING = " To vary the step, use a torch scheduler from the start, and save just after scheduler.step()."


class ReplayingOptimizer(FlatOptimizer):
    def __init__(self, params: Params, network: Network, group_settings: dict[str, Setting]) -> None:
        super().__init__(params, network, group_settings)
        self.streams: dict[str, Stream] = {}
        self.mechanism: GaussianMechanism | SignalMechanism | None = None
        self.private_objective: Objective | None = None
        self._unchecked_probe: dict[str, object] | None = None
        self._loaded_settings: dict[str, object] | None = None  # of a private optimizer, from its loading on
        self._scheduled_groups: list[int] = []
        self._patterns: str | None = None
        self._modes: dict[str, object] | None = None  # a private module's, in the last round

    def __getstate__(self) -> dict[str, Any]:
        """Everything, unlike torch's, except its hooks and what a scheduler has patched in."""
        if self.mechanism is not None:
            refuse_copy("A private optimizer")
        return {n: v for n, v in vars(self).items() if n != "step" and not n.startswith("_optimizer_")} | {
            "_loss": None
        }

    def state_dict(self) -> dict[str, Any]:
        """As torch's, with the random streams, the ledger and the secret keys. Keep it private."""
        self._check_settings()
        state = undecorated(Optimizer.state_dict)(self)
        state["state"] = {index: dict(memory) for index, memory in state["state"].items()}
        state["streams"] = {name: stream.state_dict() for name, stream in self.streams.items()}
        state["network"] = dict(self.network.conditions.memory)
        state["privacy"] = None if self.mechanism is None else self.mechanism.state_dict()
        state["replay"] = None if self.mechanism is None else self.replay_conditions()
        state["probe"] = None if self.mechanism is None else self._unchecked_probe or self.replay_probe()
        state["modes"] = self._modes or self._modes_now()
        return state

    def _modes_now(self) -> dict[str, object]:
        return {} if self.private_objective is None else self.private_objective.modes()

    def replay_conditions(self) -> dict[str, object]:
        """What must not change before a private state is loaded: the settings, the graph and the records."""
        found: dict[str, object] = {**_scalars(self)}
        if self.network.conditions.has_patterns and isinstance(self.mechanism, GaussianMechanism):
            self._patterns = self._patterns or self.network.schedule_digest(self.mechanism.max_releases or 0)
            found["the patterns of faults"] = self._patterns
        found |= {"robust rule": repr(rule)} if (rule := getattr(self, "rule", None)) else {}
        found |= {"algorithm": type(self).__name__, "graph": self.network.graph_digest}
        return found | ({} if self.private_objective is None else self.private_objective.replay_conditions())

    def replay_probe(self) -> dict[str, object]:
        """The parameters, and a sample of what the user's code computes. These may load after this optimizer."""
        x, objective = self.flat(), self.private_objective
        return {"the parameters": tensor_digest(x), **({} if objective is None else objective.replay_probe(x))}

    def check_replay(self) -> None:
        """Compare the settings with the loaded state's, and once also ``replay_probe``. Each step does this."""
        self._check_settings()
        if self._loaded_settings is not None and self._modes:
            require_same_replay(self._modes, self._modes_now())
        self._modes = self._modes_now()
        if self._unchecked_probe is not None:
            require_same_replay(self._unchecked_probe, self.replay_probe())
            self._unchecked_probe = None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (state_dict["privacy"] is None) != (self.mechanism is None):
            raise InputError(
                "Only one of the saved optimizer and this one is private, and the ledger would be wrong. "
                "Set privacy up as in the saved run before loading its state."
            )
        if isinstance(self.mechanism, GaussianMechanism):
            self.mechanism.follow(state_dict["privacy"])
            self.network.hooks_keep_the_mean = self.mechanism.edition > 1
        if self.mechanism is not None:
            now = self.replay_conditions()
            # Settings that the saved run did not have must be off.
            unset = {name: None for name, value in now.items() if not isinstance(value, Tensor) and value}
            require_same_replay(unset | state_dict["replay"], now)
            self._unchecked_probe = state_dict["probe"]
            self.mechanism.load_state_dict(state_dict["privacy"])
        state_dict = _as_it_ran(state_dict) if self.mechanism is not None and "modes" not in state_dict else state_dict
        undecorated(Optimizer.load_state_dict)(self, state_dict)
        for group in self.param_groups:  # settings that are newer than the state
            group.update({name: 0.0 for name in self.defaults if name not in group})
        for name, stream in self.streams.items():
            stream.load_state_dict(state_dict["streams"][name])
        self.network.conditions.memory = tree_map_only(
            Tensor, lambda value: value.to(self.network.device), dict(state_dict.get("network", {}))
        )
        self.network.round, self._modes = self.round, state_dict.get("modes")
        self._loaded_settings = None if self.mechanism is None else self._settings()
        self._scheduled_groups = [k for k, group in enumerate(self.param_groups) if "initial_lr" in group]

    def _settings(self) -> dict[str, object]:
        """The numbers that steer a round: the groups', this optimizer's own and its mechanism's."""
        found: dict[str, object] = {**_scalars(self), **_scalars(self.mechanism)}
        if isinstance(self.mechanism, GaussianMechanism) and self.private_objective is not None:
            found |= _scalars(self.mechanism.noise)
            found["the records"] = [getattr(side, "_version", 0) for side in self.private_objective.records.blocks]
        for position, group in enumerate(self.param_groups):
            own = {
                f"{name} of group {position}": v for name, v in group.items() if name not in ("params", "initial_lr")
            }
            found.update({name: value.clone() if isinstance(value, Tensor) else value for name, value in own.items()})
        return found

    def _check_settings(self) -> None:
        """Any round after a load may be a replay, so nothing may change between rounds."""
        if self._loaded_settings is not None:
            require_same_replay(self._loaded_settings, self._settings(), _SCHEDULING, exact=True)

    def _note_settings(self) -> None:
        """After a round. A scheduler that the saved run had, too, may now set the step."""
        if self._loaded_settings is not None:
            self._loaded_settings = self._settings()
            for position in self._scheduled_groups:
                del self._loaded_settings[f"lr of group {position}"]


def _as_it_ran(state: dict[str, Any]) -> dict[str, Any]:
    """The first release ignored these settings of a group."""
    groups = [group | {"weight_decay": 0.0, "momentum": 0.0} for group in state["param_groups"]]
    return state | {"param_groups": groups}


def _scalars(part: object) -> dict[str, float | str]:
    public = {name: v for name, v in vars(part).items() if name[0] != "_" and name not in _NOT_REPLAYED}
    return {
        name: v if isinstance(v, str) else float(v) for name, v in public.items() if isinstance(v, int | float | str)
    }


def require_same_replay(
    saved: Mapping[str, object], now: Mapping[str, object], hint: str = "", exact: bool = False
) -> None:
    """Unless ``exact``, tensors are results of a computation, and may differ by rounding. All else must be equal."""
    if changed := [name for name, value in saved.items() if not _agree(value, now.get(name), exact)]:
        raise InputError(
            f"The saved private run differs in: {', '.join(changed)}. Its noise would be replayed on other "
            f"values, and would cancel. Restore that, or start a new run.{hint}"
        )


def _agree(saved: object, now: object, exact: bool) -> bool:
    if not isinstance(saved, Tensor):
        return not isinstance(now, Tensor) and bool(saved == now)
    if not isinstance(now, Tensor) or (saved.shape, saved.dtype) != (now.shape, now.dtype):
        return False
    tolerance = 0.0 if exact else 1e-9 if saved.dtype == torch.float64 else 1e-5
    return torch.allclose(saved.cpu(), now.cpu(), tolerance, tolerance, equal_nan=True)


def held_tensors(*parts: object) -> list[Tensor]:
    return [value for part in parts for value in getattr(part, "__dict__", {}).values() if isinstance(value, Tensor)]
