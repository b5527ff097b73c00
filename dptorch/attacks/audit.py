"""The privacy audit: an empirical lower bound on ε, from telling two adjacent inputs apart by what a run releases."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from dptorch.errors import InputError

Run = Callable[[int, int], Tensor | Mapping[str, Tensor]]
_Scorer = Callable[[Tensor], np.ndarray]

_FEWEST_RUNS = 20  # a quarter of them fits each discriminant
_MOST_FEATURES = 1024  # the discriminant solves a linear system of this size
_RUNS_PER_FEATURE = 8  # with fewer, the covariance would be mostly noise
_RIDGE = 1e-6  # keeps the covariance of the standardised features invertible
_THRESHOLDS_PER_TAIL = 60
_SELECTION_CAUTION = 10  # divides the risk while thresholds are compared, so that a few lucky runs cannot pick one

# These keep the arithmetic finite, on runs that diverge and on features that have no noise.
_LARGEST_FEATURE = 1e100
_RELATIVE_SCALE_FLOOR = 1e-9
_ABSOLUTE_SCALE_FLOOR = 1e-150
_SMALLEST_RATE = 1e-300


@dataclass
class AuditResult:
    """The outcome of an audit.

    Attributes:
        stated_epsilon: The ε that was tested.
        lower_bound: The ε that the runs show at least.
        confidence: The confidence of that bound.
        scores: The test statistic on the scored runs of input 0, and on those of input 1.
        threshold: The score at which the test changes its guess.
        observed: The name of the tensor that the test reads.
    """

    stated_epsilon: float
    lower_bound: float
    confidence: float
    scores: tuple[np.ndarray, np.ndarray]
    threshold: float
    observed: str

    @property
    def verdict(self) -> str:
        """Either ``refuted`` or ``consistent``. The latter is no proof: this test merely found no fault."""
        return "refuted" if self.lower_bound > self.stated_epsilon else "consistent"


class _Test(NamedTuple):
    """A membership test, which fires if sign · scorer(observed) > sign · threshold.

    With sign 1 it fires for input 1, and with −1 for input 0. ``bound`` is the ε shown by the runs that chose it.
    """

    observed: str
    scorer: _Scorer
    sign: int
    threshold: float
    bound: float


def audit(
    run: Run,
    stated_epsilon: float,
    delta: float,
    *,
    runs: int = 4000,
    batch: int | None = None,
    confidence: float = 0.95,
) -> AuditResult:
    """Return an empirical lower bound on ε, from telling two adjacent inputs apart.

    Half of each input's runs choose a tensor, a linear discriminant and a threshold. The other half score that one
    test, and this holds with Clopper-Pearson limits on both rates:

        ε ≥ ln((true positive rate − δ) / false positive rate)

    The method follows Jagielski, Ullman and Oprea (2020), https://arxiv.org/abs/2006.07709.

    Args:
        run: ``run(side, trials)`` runs input 0 or 1 with fresh randomness, and returns (trials, features). It may
            return several such tensors by name, as ``observe`` does.
        stated_epsilon: The ε to test.
        delta: Its δ.
        runs: The runs on each input.
        batch: The most trials to ask for at a time.
        confidence: The confidence of the lower bound.
    """
    if runs < _FEWEST_RUNS or not 0.5 <= confidence < 1 or not 0 <= delta < 1:
        raise InputError(
            f"An audit needs at least {_FEWEST_RUNS} runs, a confidence in [0.5, 1) and a delta in [0, 1)."
        )
    side_0 = _collect(run, 0, runs, batch or runs)
    side_1 = _collect(run, 1, runs, batch or runs)
    half = runs // 2
    risk = (1 - confidence) / 2  # for each of the two rates

    candidates = [_choose_test(name, side_0[name][:half], side_1[name][:half], delta, risk) for name in side_0]
    test = max(candidates, key=lambda candidate: candidate.bound)

    scores = (test.scorer(side_0[test.observed][half:]), test.scorer(side_1[test.observed][half:]))
    (bound,) = _epsilon_bounds(scores, test.sign, np.array([test.threshold]), delta, risk)
    return AuditResult(stated_epsilon, max(float(bound), 0.0), confidence, scores, test.threshold, test.observed)


def _collect(run: Run, side: int, runs: int, batch: int) -> dict[str, Tensor]:
    """Run one input in batches, and return each observed tensor as finite float64 values, (runs, features)."""
    outputs = []
    for start in range(0, runs, batch):
        output = run(side, min(batch, runs - start))
        outputs.append(output if isinstance(output, Mapping) else {"the output": output})
    features = {}
    for name in outputs[0]:
        values = torch.cat([torch.as_tensor(output[name]) for output in outputs])
        values = values.detach().reshape(len(values), -1).double()
        features[name] = values.nan_to_num().clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE)
    return features


def _choose_test(name: str, side_0: Tensor, side_1: Tensor, delta: float, risk: float) -> _Test:
    """Return the most promising test on one observed tensor.

    The even and the odd runs each fit a discriminant, which scores the others. So the threshold is not chosen on noise
    that a discriminant has fitted.
    """
    from_even = _fisher_discriminant(side_0[0::2], side_1[0::2])
    from_odd = _fisher_discriminant(side_0[1::2], side_1[1::2])
    held_out_scores = [np.concatenate([from_even(side[1::2]), from_odd(side[0::2])]) for side in (side_0, side_1)]
    bound, sign, threshold = _best_threshold(held_out_scores, delta, risk / _SELECTION_CAUTION)
    return _Test(name, from_even, sign, threshold, bound)


def _fisher_discriminant(side_0: Tensor, side_1: Tensor) -> _Scorer:
    """Return Fisher's linear discriminant, on the features whose means differ most.

    Its scores are in units of their own standard deviation, and 0 midway between the two inputs.
    """
    mean_0 = side_0.mean(0)
    mean_1 = side_1.mean(0)
    midpoint = (mean_1 + mean_0) / 2
    difference = mean_1 - mean_0
    centred = torch.cat([side_0 - mean_0, side_1 - mean_1])
    scale = centred.std(0) + _RELATIVE_SCALE_FLOOR * (difference.abs() + midpoint.abs()) + _ABSOLUTE_SCALE_FLOOR
    effect_sizes = difference / scale

    feature_count = max(min(_MOST_FEATURES, len(centred) // _RUNS_PER_FEATURE), 1)
    kept = effect_sizes.abs().argsort(descending=True)[:feature_count]
    standardised = centred[:, kept] / scale[kept]
    covariance = standardised.T @ standardised / len(standardised) + _RIDGE * torch.eye(len(kept))
    weights = torch.linalg.solve(covariance, effect_sizes[kept])
    score_deviation = (weights @ covariance @ weights).sqrt().clamp(min=_ABSOLUTE_SCALE_FLOOR)
    weights /= score_deviation * scale[kept]
    return lambda values: ((values[:, kept] - midpoint[kept]) @ weights).numpy()


def _best_threshold(scores: Sequence[np.ndarray], delta: float, risk: float) -> tuple[float, int, float]:
    """Return the bound, the sign and the threshold of the best test on the two inputs' ``scores``.

    The candidates are 0 and quantiles that crowd towards both tails, where a large ε shows.
    """
    tail_masses = np.geomspace(1 / len(scores[0]), 0.5, _THRESHOLDS_PER_TAIL)
    quantiles = np.quantile(np.concatenate(scores), np.concatenate([tail_masses, 1 - tail_masses]))
    thresholds = np.append(quantiles, 0.0)
    bounds_by_sign = {sign: _epsilon_bounds(scores, sign, thresholds, delta, risk) for sign in (1, -1)}
    best_sign = max(bounds_by_sign, key=lambda sign: bounds_by_sign[sign].max())
    bounds = bounds_by_sign[best_sign]
    best = np.flatnonzero(bounds == bounds.max())[-1]  # a tie goes to the last, so to 0 if that is among them
    return float(bounds[best]), best_sign, float(thresholds[best])


def _epsilon_bounds(
    scores: Sequence[np.ndarray], sign: int, thresholds: np.ndarray, delta: float, risk: float
) -> np.ndarray:
    """Return the lower bound on ε that each threshold gives. The limit on each rate fails with probability ``risk``."""
    runs = len(scores[0])

    def count_firing(side: np.ndarray) -> np.ndarray:
        return runs - np.searchsorted(np.sort(sign * side), sign * thresholds, side="right")

    negatives, positives = scores if sign == 1 else reversed(scores)
    true_positive_rate = _lowest_rate(count_firing(positives), runs, risk)
    false_positive_rate = _highest_rate(count_firing(negatives), runs, risk)
    return np.log((true_positive_rate - delta).clip(min=_SMALLEST_RATE) / false_positive_rate)


def _lowest_rate(hits: np.ndarray, runs: int, risk: float) -> np.ndarray:
    """Return the Clopper-Pearson lower limit on the rate behind so many hits."""
    return np.where(hits > 0, betaincinv(hits.clip(min=1), runs - hits + 1, risk), 0.0)


def _highest_rate(hits: np.ndarray, runs: int, risk: float) -> np.ndarray:
    """Return the Clopper-Pearson upper limit on the rate behind so many hits."""
    return np.where(hits < runs, betaincinv(hits + 1, (runs - hits).clip(min=1), 1 - risk), 1.0)
