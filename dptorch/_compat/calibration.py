"""How budgets were calibrated before states named them. It serves only to recognise the budget of such a state.

Its ε can be too small, or far too large: never report it.
"""

from dp_accounting import NeighboringRelation
from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism

from dptorch.privacy.accounting.accountants import Releases, moments_epsilon, tight_epsilon, usual_spacing
from dptorch.privacy.accounting.calibration import search
from dptorch.privacy.accounting.events import Gaussian


def earlier_multiplier(epsilon: float, delta: float, releases: int, sample_rate: float, adjacency: str) -> float:
    return search(_epsilon, epsilon, delta, releases, sample_rate, adjacency)


def _epsilon(releases: Releases, delta: float) -> float:
    ((event, count),) = releases.items()
    assert isinstance(event, Gaussian)
    unsampled = tight_epsilon({Gaussian(event.noise_multiplier): count}, delta)
    bound = min(unsampled, moments_epsilon(releases, delta))
    spacing = usual_spacing({event: count}, delta, bound)
    if event.sample_rate == 1 or spacing is None:
        return bound
    replace = event.adjacency == "replace"
    # dp-accounting measures noise in units of C, and doubles the sensitivity itself for a replacement.
    one = from_gaussian_mechanism(
        event.noise_multiplier * (2 if replace else 1),
        sampling_prob=event.sample_rate,
        value_discretization_interval=spacing,
        neighboring_relation=NeighboringRelation["REPLACE_ONE" if replace else "ADD_OR_REMOVE_ONE"],
    )
    return min(bound, float(one.self_compose(count).get_epsilon_for_delta(delta)))
