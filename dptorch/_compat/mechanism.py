"""How a Gaussian mechanism continues from a state that an earlier version stored."""

from typing import Any
from weakref import WeakKeyDictionary

from dptorch.comm.network import Network
from dptorch.privacy.replay_rules import ReplayRules


class FirstVersionRules(ReplayRules):
    """How dptorch bfb0664 computed the messages of a private run."""

    edition = 1
    allows_axis_differences = False
    weighs_clients_by_records = False

    def __init__(self) -> None:
        self._gradients: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def noise_slab_width(self, size: int) -> None:
        """Return None, since that version drew the noise of all coordinates at once."""
        return None

    def substitute_gradients(self, objective: Any) -> Any:
        """Return that version's per-sample gradients for a ``ModuleObjective``."""
        from dptorch._compat.neural.gradients import EarlierGradients

        if objective not in self._gradients:
            self._gradients[objective] = EarlierGradients(
                objective.records, objective.model, objective.loss.loss, objective._buffers
            )
        return self._gradients[objective]

    def prepare_network(self, network: Network) -> None:
        """Let hooks on ``network`` shift the agents' mean, as they did in that version."""
        network.hooks_keep_the_mean = False


def rules_of(state: dict[str, Any]) -> ReplayRules:
    """Return the rules under which a mechanism's ``state`` was stored. The first version stored no edition."""
    if state.get("edition", FirstVersionRules.edition) == FirstVersionRules.edition:
        return FirstVersionRules()
    return ReplayRules()
