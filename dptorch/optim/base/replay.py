"""This module saves, loads and copies an optimizer.

A private optimizer that loads a state draws the same noise again. The same noise on two different values would cancel
by subtraction, so the optimizer must also compute the same values again, and it checks everything that they depend on.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from dptorch._compat.optimizer_states import upgraded_state
from dptorch._compat.private_defaults import adopt_the_defaults_of, marked
from dptorch._utils.digests import tensor_digest
from dptorch._utils.random_streams import Stream
from dptorch.comm.network import Network
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.errors import InputError
from dptorch.optim.base.flat_parameters import FlatOptimizer
from dptorch.optim.base.options import Params, Setting
from dptorch.optim.base.torch_overhead import undecorated
from dptorch.privacy.coordinator_mechanisms import SignalMechanism
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.noise import refuse_copy
from dptorch.problems.objective import Objective

_SCHEDULER_HINT = " To vary the step, use a torch scheduler from the start, and save just after scheduler.step()."
# Another processor may round a computed tensor differently by this much.
_FLOAT64_TOLERANCE = 1e-9
_FLOAT32_TOLERANCE = 1e-5


class ReplayingOptimizer(FlatOptimizer):
    """This optimizer saves its random streams and its mechanism, and refuses to replay noise on other values."""

    # The state holds the streams themselves, and an average is usually never sent.
    _not_replayed: ClassVar[tuple[str, ...]] = ("seed", "average_after")

    def __init__(self, params: Params, network: Network, group_settings: dict[str, Setting]) -> None:
        super().__init__(params, network, group_settings)
        self.streams: dict[str, Stream] = {}
        self.mechanism: GaussianMechanism | SignalMechanism | None = None
        self.private_objective: Objective | None = None
        self._unchecked_probe: dict[str, object] | None = None  # a loaded ``replay_probe``, until the next step
        self._loaded_settings: dict[str, object] | None = None  # a private optimizer's, from its loading on
        self._scheduled_groups: list[int] = []  # the groups whose learning rate a torch scheduler sets
        self._patterns: str | None = None  # a digest of the faults in all rounds, which is slow to compute
        self._modes: dict[str, object] | None = None  # a private module's train and eval modes in the last round

    def __getstate__(self) -> dict[str, Any]:
        """Return every attribute, unlike torch's method, but for torch's hooks and what a scheduler has patched in."""
        if self.mechanism is not None:
            refuse_copy("A private optimizer")
        attributes = {name: value for name, value in vars(self).items() if not name.startswith("_optimizer_")}
        attributes.pop("step", None)
        attributes["_loss"] = None
        return attributes

    def state_dict(self) -> dict[str, Any]:
        """Return torch's state, with the random streams, the ledger and the secret keys. Keep it private."""
        self._check_settings()
        state = undecorated(Optimizer.state_dict)(self)
        state["state"] = {index: self._saved_memory(memory) for index, memory in state["state"].items()}
        state["streams"] = {name: stream.state_dict() for name, stream in self.streams.items()}
        state["network"] = dict(self.network.conditions.memory)
        state.update(privacy=None, replay=None, probe=None)
        if self.mechanism is not None:
            state["privacy"] = self.mechanism.state_dict()
            state["replay"] = self.replay_conditions()
            state["probe"] = self._unchecked_probe or self.replay_probe()
        state["modes"] = self._modes or self._current_modes()
        return marked(self, state)

    def _saved_memory(self, memory: dict[str, Any]) -> dict[str, Any]:
        """Return the memory as a state holds it: a copy, which later rounds do not change."""
        return dict(memory)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a ``state_dict``. A private optimizer must be set up exactly as the saved one was."""
        if (state_dict["privacy"] is None) != (self.mechanism is None):
            raise InputError(
                "Only one of the saved optimizer and this one is private, and the ledger would be wrong. "
                "Set privacy up as in the saved run before loading its state."
            )
        adopt_the_defaults_of(self, state_dict)
        state_dict = upgraded_state(self, state_dict)
        if self.mechanism is not None:
            self._load_mechanism(self.mechanism, state_dict)
        undecorated(Optimizer.load_state_dict)(self, state_dict)
        for name, stream in self.streams.items():
            stream.load_state_dict(state_dict["streams"][name])
        device = self.network.device
        self.network.conditions.memory = tree_map_only(
            Tensor, lambda tensor: tensor.to(device), dict(state_dict["network"])
        )
        self.network.round = self.round
        self._modes = state_dict["modes"]
        self._loaded_settings = None if self.mechanism is None else self._settings()
        self._scheduled_groups = [number for number, group in enumerate(self.param_groups) if "initial_lr" in group]

    def _load_mechanism(self, mechanism: GaussianMechanism | SignalMechanism, state_dict: dict[str, Any]) -> None:
        """Load the noise and the ledger, if the saved run had the same replay conditions."""
        if isinstance(mechanism, GaussianMechanism):
            mechanism.follow(state_dict["privacy"])
            mechanism.rules.prepare_network(self.network)
        current = self.replay_conditions()
        # A setting that the saved run did not have must be off.
        absent = {name: None for name, value in current.items() if not isinstance(value, Tensor) and value}
        require_same_replay(absent | state_dict["replay"], current)
        self._unchecked_probe = state_dict["probe"]
        mechanism.load_state_dict(state_dict["privacy"])

    def replay_conditions(self) -> dict[str, object]:
        """Return what must not change before a private state is loaded: the settings, the graph and the records."""
        conditions: dict[str, object] = {**_public_scalars(self)}
        if self.network.conditions.has_patterns and isinstance(self.mechanism, GaussianMechanism):
            if not self._patterns:
                self._patterns = self.network.schedule_digest(self.mechanism.max_releases or 0)
            conditions["the patterns of faults"] = self._patterns
        aggregator = self._robust_aggregator()
        if aggregator:
            conditions["robust rule"] = repr(aggregator)
        conditions["algorithm"] = type(self).__name__
        conditions["graph"] = self.network.graph_digest
        if self.private_objective is not None:
            conditions |= self.private_objective.replay_conditions()
        return conditions

    def _robust_aggregator(self) -> RobustAggregator | None:
        """Return the attribute ``rule`` if it aggregates, as dptorch's aggregators and a user's do by ``mean``."""
        rule = getattr(self, "rule", None)
        aggregates = callable(getattr(rule, "mean", None)) and not hasattr(rule, "shape")
        return rule if aggregates else None

    def replay_probe(self) -> dict[str, object]:
        """Return a digest of the parameters, and a sample of what the user's code computes at them.

        These may be loaded after this optimizer, so they are compared at the next step.
        """
        x = self.flat()
        probe: dict[str, object] = {"the parameters": tensor_digest(x)}
        if self.private_objective is not None:
            probe |= self.private_objective.replay_probe(x)
        return probe

    def check_replay(self) -> None:
        """Compare the settings with the loaded state's, and once also ``replay_probe``. Each step does this."""
        self._check_settings()
        if self._loaded_settings is not None and self._modes:
            require_same_replay(self._modes, self._current_modes())
        self._modes = self._current_modes()
        if self._unchecked_probe is not None:
            require_same_replay(self._unchecked_probe, self.replay_probe())
            self._unchecked_probe = None

    def _current_modes(self) -> dict[str, object]:
        return {} if self.private_objective is None else self.private_objective.modes()

    def _settings(self) -> dict[str, object]:
        """Return the numbers that steer a round: the groups', this optimizer's own and its mechanism's."""
        settings: dict[str, object] = {**_public_scalars(self), **_public_scalars(self.mechanism)}
        if isinstance(self.mechanism, GaussianMechanism) and self.private_objective is not None:
            settings |= _public_scalars(self.mechanism.noise)
            # torch counts the changes that are made to a tensor in place.
            blocks = self.private_objective.records.blocks
            settings["the records"] = [getattr(block, "_version", 0) for block in blocks]
        for number, group in enumerate(self.param_groups):
            for name, value in group.items():
                if name not in ("params", "initial_lr"):
                    settings[f"{name} of group {number}"] = value.clone() if isinstance(value, Tensor) else value
        return settings

    def _check_settings(self) -> None:
        """Raise an error if a setting has changed between rounds, since any round after a load may be a replay."""
        if self._loaded_settings is not None:
            require_same_replay(self._loaded_settings, self._settings(), _SCHEDULER_HINT, exact=True)

    def _note_settings(self) -> None:
        """Note the settings after a round. A scheduler that the saved run had too may now set the learning rate."""
        if self._loaded_settings is not None:
            self._loaded_settings = self._settings()
            for number in self._scheduled_groups:
                del self._loaded_settings[f"lr of group {number}"]


def _public_scalars(part: object) -> dict[str, float | str]:
    """Return an object's public attributes that are numbers or strings."""
    scalars: dict[str, float | str] = {}
    left_out = getattr(part, "_not_replayed", ReplayingOptimizer._not_replayed)
    for name, value in vars(part).items():
        if name[0] != "_" and name not in left_out and isinstance(value, int | float | str):
            scalars[name] = value if isinstance(value, str) else float(value)
    return scalars


def require_same_replay(
    saved: Mapping[str, object], now: Mapping[str, object], hint: str = "", exact: bool = False
) -> None:
    """Raise an error, which ends in ``hint``, unless each saved value equals the present one.

    Unless ``exact``, tensors are results of a computation, and may differ by rounding.
    """
    changed = [name for name, value in saved.items() if not _agree(value, now.get(name), exact)]
    if changed:
        raise InputError(
            f"The saved private run differs in: {', '.join(changed)}. Its noise would be replayed on other "
            f"values, and would cancel. Restore that, or start a new run.{hint}"
        )


def _agree(saved: object, now: object, exact: bool) -> bool:
    if not isinstance(saved, Tensor):
        return not isinstance(now, Tensor) and bool(saved == now)
    if not isinstance(now, Tensor) or (saved.shape, saved.dtype) != (now.shape, now.dtype):
        return False
    if exact:
        tolerance = 0.0
    elif saved.dtype == torch.float64:
        tolerance = _FLOAT64_TOLERANCE
    else:
        tolerance = _FLOAT32_TOLERANCE
    return torch.allclose(saved.cpu(), now.cpu(), tolerance, tolerance, equal_nan=True)


def held_tensors(*parts: object) -> list[Tensor]:
    """Return the tensors among the attributes of these objects, so that a digest can cover a user's own classes."""
    tensors = []
    for part in parts:
        tensors += [value for value in getattr(part, "__dict__", {}).values() if isinstance(value, Tensor)]
    return tensors
