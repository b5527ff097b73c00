"""This module lets a Gaussian mechanism continue from a state that an earlier version stored.

It is the other half of ``GaussianMechanism`` and ``CancellingNoise``, and so it uses their private attributes.
"""

from typing import Any
from weakref import WeakKeyDictionary

import torch

from dptorch._compat.clipping import EarlierClipping
from dptorch._compat.network import use_first_version_hooks
from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.privacy.replay_rules import ReplayRules

_NOISE_DESCRIPTION = 3  # its position in a state's "calibration"
_ROUNDING_ASSUMPTION = (
    "The run began with an earlier version of dptorch and keeps its clipping in float32, so the guarantee holds only "
    "if no record makes that clipping round past the clipping norm."
)


class SecondVersionRules(ReplayRules):
    """These are the rules by which dptorch 2d074af computed the messages of a private run."""

    edition = 2
    guards_modules = False
    sums_local_directions = False
    clipping = EarlierClipping()

    def __init__(self) -> None:
        self._passes: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def per_sample_passes(self, passes: Any) -> Any:
        """Return passes with that version's loss, casts and fast path."""
        from dptorch._compat.neural.passes import second_version_passes

        if passes not in self._passes:
            self._passes[passes] = second_version_passes(passes)
        return self._passes[passes]

    def prepare_records(self, records: Any) -> None:
        from dptorch._compat.neural.passes import deal_in_order

        deal_in_order(records)

    def note_module(self, dtype: torch.dtype) -> None:
        if dtype is torch.float32:
            self.assumptions = (_ROUNDING_ASSUMPTION,)


class FirstVersionRules(SecondVersionRules):
    """These are the rules by which dptorch bfb0664 computed the messages of a private run."""

    edition = 1
    allows_axis_differences = False
    weighs_clients_by_records = False

    def __init__(self) -> None:
        super().__init__()
        self._gradients: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def noise_slab_width(self, size: int) -> None:
        """Return None, since that version drew the noise of all coordinates at once."""
        return None

    def substitute_gradients(self, objective: Any) -> Any:
        """Return that version's per-sample gradients for a ``ModuleObjective``."""
        from dptorch._compat.neural.gradients import FirstVersionGradients

        if objective not in self._gradients:
            self._gradients[objective] = FirstVersionGradients(
                objective.records, objective.model, objective.loss.loss, objective._buffers
            )
        return self._gradients[objective]

    def prepare_network(self, network: Network) -> None:
        """Let hooks on ``network`` shift the agents' mean, as they did in that version."""
        use_first_version_hooks(network)


_RULES_BY_EDITION = {rules.edition: rules for rules in (FirstVersionRules, SecondVersionRules, ReplayRules)}


class EarlierNoiseLayout:
    """This base class lets ``CancellingNoise`` return to the layout of shared terms that a stored run had."""

    def follow(self: Any, description: str) -> None:
        """Share terms along the graph's edges again if the stored noise with this ``description`` did so.

        Earlier versions used the edges of any graph, however large, with a bound from neighbourhoods. They did so only
        under gossip, and against at most one curious agent. Call this before the state is loaded.
        """
        was_on_edges = description.startswith("cancelling") and "; keys between all pairs" not in description
        was_offered = self._gossip_steps is not None and self._coalition <= 1
        if was_on_edges and was_offered and self._layout.pair_ratio:
            self._use(self._layout_on_edges())


def adopt_rules_and_layout(mechanism: Any, state: dict[str, Any]) -> None:
    """Give ``mechanism`` the rules, the layout of correlated noise and the sampler of the run that stored ``state``."""
    edition = state.get("edition", FirstVersionRules.edition)  # that version stored none
    if edition not in _RULES_BY_EDITION:
        raise InputError("A later version of dptorch stored this private run. Resume it with that version.")
    if edition != mechanism.rules.edition:
        mechanism.rules = _RULES_BY_EDITION[edition]()
    if edition != FirstVersionRules.edition:
        mechanism._network.hooks_keep_the_mean = True  # in case a state of the first version was loaded before
    if isinstance(mechanism.noise, EarlierNoiseLayout):
        mechanism.noise.follow(state["calibration"][_NOISE_DESCRIPTION])
    if state.get("tile_sampler") is None:  # the run sampled by agent, as all did before there were tiles
        mechanism.tiles = None
        mechanism._tile_sampler = None


def completed_state(mechanism: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Return ``state`` with the entries that earlier versions left out, and with the noise multiplier to go on with."""
    newer_entries = {"reserve": [], "taken": torch.tensor(mechanism._releases_by_trial)}
    return newer_entries | state | {"multiplier": _multiplier_to_keep(mechanism, state)}


def _multiplier_to_keep(mechanism: Any, state: dict[str, Any]) -> float:
    """Return the mechanism's own noise multiplier, unless the state's version calibrated another for the same budget.

    The caller checks the result against the state's calibration, and so refuses the state of another budget.
    """
    event = mechanism.event
    target = mechanism._target
    if target is None or state["calibration"] == mechanism._calibration(event.noise_multiplier):
        return event.noise_multiplier
    if "target" not in state:
        from dptorch._compat.calibration import earlier_multiplier

        epsilon, delta, releases = target
        return earlier_multiplier(epsilon, delta, releases, event.sample_rate, event.adjacency)
    return state["multiplier"] if state["target"] == target else event.noise_multiplier
