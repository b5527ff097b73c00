"""Accountants give upper bounds on the ε of a list of releases. They draw no noise and see no data.

The tight accountant takes the least of three bounds: the closed form, which ignores sampling (``analytic_gaussian``),
the moments accountant (``renyi``), and the privacy loss distribution on a grid (``composition``).
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache

from dptorch.errors import InputError
from dptorch.privacy.accounting.analytic_gaussian import SMALLEST_EPSILON, gaussian_epsilon, total_shift
from dptorch.privacy.accounting.events import Event, Gaussian, Pure
from dptorch.privacy.accounting.renyi import moments_bound

Releases = Mapping[Event, int]
"""How often each kind of release was made."""

# A tight figure lies above the true ε by at most this share of it, plus the negligible amount.
_TOLERANCE = 0.01
_NEGLIGIBLE_EPSILON = 1e-6

# The privacy loss distribution is used only within these limits. Beyond them the other bounds serve.
_SMALLEST_GRID_MULTIPLIER = 1e-6
_LARGEST_GRID_MULTIPLIER = 1e12
_MOST_GRID_RELEASES = 1e12

_MOST_REFINEMENTS = 8  # of the grid; the bound is valid wherever they stop
_MODERATE_GAP = 0.05  # a bound further than this above the lower estimate needs a much finer grid
_CELLS_PER_RELEASE = 30  # the first grid has at least this many cells in ε/√releases, about one release's loss
_FINEST_FIRST_SPACING = 1e-6

# These define ordinary settings and their grid. Stored runs were calibrated on it, so they must not change.
_ORDINARY_MOST_EPSILON = 300
_ORDINARY_LEAST_DELTA = 1e-11
_ORDINARY_LEAST_MULTIPLIER = 0.1
_ORDINARY_COARSEST_SPACING = 1e-2
_ORDINARY_FINEST_SPACING = 1e-4  # only for noise multipliers below 1, whose losses span a wide range


def tight_epsilon(releases: Releases, delta: float) -> float:
    """Return the total ε of ``releases`` at ``delta``, by the tightest accountant that applies.

    It is exact for Gaussian releases without sampling. With sampling it comes from the privacy loss distribution,
    rounded pessimistically. It is always an upper bound, and ``is_tight`` tells whether it is also close.

    Args:
        releases: How often each ``Gaussian`` or ``Pure`` release was made.
        delta: The total δ.

    >>> round(tight_epsilon({Gaussian(25.7983): 200}, delta=1e-3), 4)
    1.5101
    """
    return _total_epsilon(releases, delta, _tight_bound)


def is_tight(releases: Releases, delta: float) -> bool:
    """Return whether ``tight_epsilon`` is within 1% of the true ε. A sum of pure ε is tight only for δ = 0.

    >>> is_tight({Gaussian(1.0): 10}, 1e-5), is_tight({Gaussian(1.0): 10, Pure(1.0): 10}, 1e-5)
    (True, False)
    """
    epsilon = tight_epsilon(releases, delta)
    gaussians = _gaussian_releases(releases)
    if not gaussians:
        return epsilon == 0 or delta == 0
    _, lower = _bound_and_estimate(tuple(gaussians.items()), delta)
    return _is_close(epsilon, lower)


def moments_epsilon(releases: Releases, delta: float) -> float:
    """Return the total ε of ``releases`` at ``delta``, by the moments accountant at whole orders.

    Without sampling, it is the minimum over λ of (Σ λ(λ+1)/(2z²) + ln(1/δ)) / λ, for noise multipliers z.

    Args:
        releases: How often each ``Gaussian`` or ``Pure`` release was made.
        delta: The total δ.
    """
    return _total_epsilon(releases, delta, moments_bound)


def require_delta(delta: float) -> None:
    """Raise an error unless 0 < ``delta`` < 1."""
    if not 0 < delta < 1:
        raise InputError(f"delta must lie strictly between 0 and 1, not {delta}. A usual value is 1e-5.")


def _gaussian_releases(releases: Releases) -> dict[Gaussian, int]:
    """Return the Gaussian releases that were made at least once."""
    return {event: count for event, count in releases.items() if isinstance(event, Gaussian) and count}


def _total_epsilon(releases: Releases, delta: float, bound: Callable[[dict[Gaussian, int], float], float]) -> float:
    """Return the sum of the pure releases' ε, plus the ``bound`` of the Gaussian ones, which get all of ``delta``."""
    if any(count < 0 for count in releases.values()):
        raise InputError("A number of releases cannot be negative.")
    total = math.fsum(event.epsilon * count for event, count in releases.items() if isinstance(event, Pure))
    gaussians = _gaussian_releases(releases)
    if gaussians:
        require_delta(delta)
        if len({event.adjacency for event in gaussians}) > 1:
            raise InputError("Releases under different adjacencies do not compose. Use one adjacency.")
        total += max(bound(gaussians, delta), SMALLEST_EPSILON)
    if not math.isfinite(total):
        raise InputError("The noise is too small for any finite ε. Raise the noise multiplier.")
    return total


def _tight_bound(releases: dict[Gaussian, int], delta: float) -> float:
    upper, _ = _bound_and_estimate(tuple(releases.items()), delta)
    return upper


@lru_cache(maxsize=256)
def _bound_and_estimate(counts: tuple[tuple[Gaussian, int], ...], delta: float) -> tuple[float, float]:
    """Return the best upper bound on ε, and an estimate of ε from below, which is 0 if there is none."""
    releases = dict(counts)
    best = gaussian_epsilon(total_shift(releases), delta)
    if all(event.sample_rate == 1 for event in releases):
        return best, best
    best = min(best, moments_bound(releases, delta))
    if best <= _NEGLIGIBLE_EPSILON or not _fits_a_grid(releases):
        return best, 0.0
    upper, lower = _bound_on_a_grid(releases, delta, best)
    return min(best, upper), lower


def _fits_a_grid(releases: dict[Gaussian, int]) -> bool:
    if sum(releases.values()) > _MOST_GRID_RELEASES:
        return False
    return all(_SMALLEST_GRID_MULTIPLIER < event.noise_multiplier < _LARGEST_GRID_MULTIPLIER for event in releases)


def _bound_on_a_grid(releases: dict[Gaussian, int], delta: float, rough_bound: float) -> tuple[float, float]:
    """Return an upper bound on ε from the privacy loss distribution, and an estimate from below.

    The grid is refined until the two are close. Wherever the usual grid's bound proves tight, that bound is returned,
    so that a budget keeps its noise multiplier.
    """
    from dptorch.privacy.accounting.composition import compose

    usual = usual_spacing(releases, delta, rough_bound)
    first = compose(releases, delta, usual or _first_spacing(releases, rough_bound))
    upper, lower, spacing = first

    def usual_grid_is_tight(estimate: float) -> bool:
        return usual is not None and _is_close(first.upper, estimate)

    latest = first
    for _ in range(_MOST_REFINEMENTS):
        if usual_grid_is_tight(lower) or _is_close(upper, lower, _TOLERANCE / 10):
            break
        if latest.spacing > spacing or spacing == math.inf:  # the grid is as fine as its size allows
            break
        spacing /= _refinement(upper, lower)
        latest = compose(releases, delta, spacing)
        upper = min(upper, latest.upper)
        lower = latest.lower
    if usual_grid_is_tight(lower):
        return first.upper, lower
    return upper, lower


def _refinement(upper: float, lower: float) -> int:
    """Return by what factor to divide the grid's spacing. A wider gap between the two figures takes a larger one."""
    if _is_close(upper, lower, _TOLERANCE / 3):
        return 2
    if _is_close(upper, lower, _MODERATE_GAP):
        return 4
    return 16


def _is_close(upper: float, lower: float, tolerance: float = _TOLERANCE) -> bool:
    return upper <= lower * (1 + tolerance) + _NEGLIGIBLE_EPSILON


def _first_spacing(releases: dict[Gaussian, int], rough_bound: float) -> float:
    """Return a power of 10 that resolves the privacy loss of one release."""
    wanted = rough_bound / math.sqrt(sum(releases.values())) / _CELLS_PER_RELEASE
    return 10.0 ** math.floor(math.log10(max(wanted, _FINEST_FIRST_SPACING)))


def usual_spacing(releases: dict[Gaussian, int], delta: float, bound: float) -> float | None:
    """Return the grid's spacing for ordinary settings, or None for any others. ``bound`` is a rough bound on ε.

    Stored runs were calibrated on this grid, so it must not change.
    """
    least_multiplier = min(event.noise_multiplier for event in releases)
    is_ordinary = (
        bound < _ORDINARY_MOST_EPSILON
        and delta >= _ORDINARY_LEAST_DELTA
        and least_multiplier >= _ORDINARY_LEAST_MULTIPLIER
    )
    if not is_ordinary:
        return None
    spacing = min(_first_spacing(releases, bound), _ORDINARY_COARSEST_SPACING)
    if least_multiplier < 1:
        return max(spacing, _ORDINARY_FINEST_SPACING)
    return spacing
