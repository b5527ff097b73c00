"""This is how budgets were calibrated before states named them. It serves only to recognise such a state's budget.

Its ε can be too small, or far too large, so it must never be reported.
"""

from dp_accounting import NeighboringRelation
from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism

from dptorch.privacy.accounting.accountants import Releases, moments_epsilon, tight_epsilon, usual_spacing
from dptorch.privacy.accounting.calibration import search
from dptorch.privacy.accounting.events import Gaussian


def earlier_multiplier(epsilon: float, delta: float, releases: int, sample_rate: float, adjacency: str) -> float:
    """Return the noise multiplier that ``calibrate`` gave in the versions whose states name no budget."""
    return search(_earlier_epsilon, epsilon, delta, releases, sample_rate, adjacency)


def _earlier_epsilon(releases: Releases, delta: float) -> float:
    """Return those versions' ε for one kind of Gaussian release, which came from dp-accounting if it was sampled."""
    ((event, count),) = releases.items()
    assert isinstance(event, Gaussian)
    unsampled = tight_epsilon({Gaussian(event.noise_multiplier): count}, delta)
    bound = min(unsampled, moments_epsilon(releases, delta))
    spacing = usual_spacing({event: count}, delta, bound)
    if event.sample_rate == 1 or spacing is None:
        return bound

    if event.adjacency == "replace":
        # dp-accounting measures noise in units of C, and doubles the sensitivity itself for a replacement.
        standard_deviation = event.noise_multiplier * 2
        relation = NeighboringRelation.REPLACE_ONE
    else:
        standard_deviation = event.noise_multiplier
        relation = NeighboringRelation.ADD_OR_REMOVE_ONE
    one_release = from_gaussian_mechanism(
        standard_deviation,
        sampling_prob=event.sample_rate,
        value_discretization_interval=spacing,
        neighboring_relation=relation,
    )
    return min(bound, float(one_release.self_compose(count).get_epsilon_for_delta(delta)))
