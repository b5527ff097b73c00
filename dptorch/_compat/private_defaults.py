"""Loading the state of an optimizer that ``make_optimizer`` tuned by the private defaults of dptorch 2d074af.

Those neither used an ample budget nor followed what was released. The noise of such a state is replayed, so the
optimizer that loads it must go back to them.
"""

from typing import Any

from dptorch.optim.base.tuning import Tuning
from dptorch.privacy.budget import Budget

_MARK = "has_adaptive_defaults"
_NEWER_KEYS = {"adaptive": False, "gram_clip": None}


def allow_earlier_states(optimizer: Any, earlier: Tuning, given: Budget) -> None:
    """Keep the ``earlier`` defaults with a new private optimizer, for the budget that the user has ``given``."""
    optimizer._earlier_defaults = (earlier, given.row_norm)


def marked(optimizer: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Return a state that says so if its optimizer has today's defaults."""
    return state | {_MARK: True} if getattr(optimizer, "_earlier_defaults", None) else state


def adopt_the_defaults_of(optimizer: Any, state: dict[str, Any]) -> None:
    """Put the earlier defaults in the place of the chosen ones, if the state was saved under them.

    The mechanism is changed in place, since the user may hold it for its ledger. The state brings the learning rate.
    """
    kept = getattr(optimizer, "_earlier_defaults", None)
    if kept is None or _MARK in state or state["privacy"] is None:
        return
    earlier, given_row_norm = kept
    optimizer._earlier_defaults = None
    for name in list(optimizer.chosen):
        if name in _NEWER_KEYS:
            del optimizer.chosen[name]
            setattr(optimizer, name, _NEWER_KEYS[name])
            optimizer.curvature = optimizer.margin_scale = None
        elif name in ("lr", "rho") and name in earlier.settings:
            optimizer.chosen[name] = earlier.settings[name]
    if "rho" in optimizer.chosen:
        optimizer.rho = optimizer.chosen["rho"]
    optimizer.private_objective.shorten_rows(given_row_norm or earlier.row_norm)
    mechanism = optimizer.mechanism
    mechanism.clip = float(earlier.clip)
    mechanism.sensitivity = mechanism._current_sensitivity()
    mechanism.deviation = mechanism.event.noise_multiplier * mechanism.sensitivity
