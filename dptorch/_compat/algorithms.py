"""This module keeps algorithms working that were written for earlier versions.

Those versions took traits from plain attributes, read the meaning of a state from its name, and had several hooks for
defaults. The hooks' adapter is in ``default_hooks.py``, which is imported late because it needs ``autotune``.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from dptorch._compat.optimizer_states import restore_reserved_names, with_stored_names
from dptorch.optim.base.state import State, StateTable, count_name
from dptorch.optim.base.subclasses import is_shipped, user_defines
from dptorch.optim.base.traits import Traits

if TYPE_CHECKING:
    from dptorch.comm.topology import Topology
    from dptorch.optim.base.defaults import Settings, Situation
    from dptorch.optim.base.tuning import Signal, Tuning


def _tuner(kind: Any) -> Any:
    from dptorch._compat.default_hooks import InheritedHooks

    return InheritedHooks(kind)


class EarlierOptimizerInterface:
    """This base class of ``AgentOptimizer`` holds the methods that earlier versions let a subclass override or call.

    Each answers from today's declarations. They have no docstrings, which keeps them out of the API reference.
    """

    @classmethod
    def stable_step(cls, topology: "Topology", settings: "Settings") -> float:
        return _tuner(cls).declared_stable_step(topology, settings)

    @classmethod
    def default_settings(cls, situation: "Situation") -> dict[str, float]:
        return _tuner(cls).settings(situation)

    @classmethod
    def tuning(cls, signal: "Signal", situation: "Situation", clip: float | None) -> "Tuning":
        return _tuner(cls).tuning(signal, situation, clip)

    @classmethod
    def settings_for(cls, step: float, situation: "Situation") -> dict[str, float]:
        return _tuner(cls).declared_settings_for(step, situation)

    @classmethod
    def usual_rounds(cls, loss: str | None) -> int:
        return _tuner(cls).rounds_by_name(loss)

    def fit_to(self, situation: "Situation") -> None:
        _tuner(type(self)).finish(self, situation)

    def first_step(self, typical: float, rounds: int) -> float:
        return _tuner(type(self)).declared_first_step(self, typical, rounds)

    def first_memory(self: Any, name: str, x: Tensor) -> float | Tensor:
        declared = self._state_table.declared.get(name) or State(initial=_undeclared_start(self))
        initial = declared.initial_value(x)
        return self.memory[name] if initial is None else initial

    def _saved_memory(self, memory: dict[str, Any]) -> dict[str, Any]:
        return with_stored_names(self, memory)

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        # Both unpickling and torch's load_state_dict come through here.
        super().__setstate__(state)  # type: ignore[misc]
        for memory in self.state.values():
            restore_reserved_names(self, memory)


def _undeclared_start(optimizer: Any) -> float | None:
    """Return the initial value of an undeclared entry. ADMM left every entry of a new sleeper as it was computed."""
    from dptorch.optim.admm.admm import ADMM

    return None if isinstance(optimizer, ADMM) else 0.0


class NamingConventions(StateTable):
    """This describes the state of a user's class as earlier versions did.

    In a class with no ``state_spec`` of its own, ``correction`` tracks gradients, and ``edge_...`` lives on edges. An
    override of ``first_memory`` gives the initial values. One of ``keep_average`` maintains the solution, in
    ``memory["average"]``.
    """

    def __init__(self, kind: type) -> None:
        super().__init__(kind)
        self._goes_by_names = not user_defines(kind, "state_spec")
        self._has_first_memory = user_defines(kind, "first_memory")
        if user_defines(kind, "keep_average"):
            self.average_name = "average"

    def describe(self, optimizer: Any, name: str) -> State:
        state = super().describe(optimizer, name)
        if self._goes_by_names and name not in self.declared:
            state = State(
                initial=_undeclared_start(optimizer),
                on_edges=name.startswith("edge_"),
                tracks_gradients=name == "correction",
                is_average=name.startswith("average") and count_name(name) in optimizer.memory,
            )
        if self._has_first_memory:
            state = replace(state, initial=partial(optimizer.first_memory, name))
        return state


def state_table_for(kind: type) -> StateTable:
    """Return the table of a class's state, which follows the earlier conventions if the class may rely on them."""
    declares_all = user_defines(kind, "state_spec") and not user_defines(kind, "first_memory", "keep_average")
    if is_shipped(kind) or declares_all:
        return StateTable(kind)
    return NamingConventions(kind)


def traits_of(kind: Any) -> Traits:
    """Return a class's traits, amended by ``uses_graph``, ``refuses_privacy`` and the like in its own body."""
    traits: Traits = kind.traits
    attributes = vars(kind)
    if attributes.get("uses_graph") is (not traits.uses_graph):
        traits = replace(traits, links="coordinator" if traits.uses_graph else "undirected")
    if attributes.get("needs_symmetry") is False and traits.uses_graph:
        traits = replace(traits, links="directed")
    proximal = attributes.get("proximal")
    if isinstance(proximal, bool):
        traits = replace(traits, l1="proximal" if proximal else "subgradient")
    releases = attributes.get("releases_per_round")
    if isinstance(releases, int):
        traits = replace(traits, releases=releases)
    refusal = attributes.get("refuses_privacy", False)
    if isinstance(refusal, str | None):
        traits = replace(traits, budget="refused" if refusal else "certified", refusal=refusal)
    return traits
