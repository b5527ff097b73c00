"""The losses that dptorch ships, with derivatives in closed form.

The value of each smooth one is half the unit deviance of its generalised linear model, and so is 0 for a perfect fit.
They take targets of any shape that broadcasts to the one that ``Loss.value`` describes.
"""

import numpy as np
import torch
from scipy.special import expit, gammaln, logsumexp, softmax, xlogy
from torch import Tensor
from torch.nn.functional import softplus

from dptorch.problems.losses import tuning
from dptorch.problems.losses.base import Loss

Terms = tuple[np.ndarray, np.ndarray]
_SOFTPLUS_IS_LINEAR = 40  # above this, log(1 + eˣ) equals x in float64
_LARGEST_EXPONENT = 300  # a line search may try any point, and must get a finite value


class ShippedLoss(Loss):
    """A loss with two shortcuts and a likelihood, which count for the classes below and never for their subclasses.

    Attributes:
        ratio: What the exponential of a coefficient is called, if it has a meaning.
    """

    ratio: str | None = None

    def saturated_log_likelihood(self, targets: np.ndarray, weights: np.ndarray) -> float:
        """Return the log-likelihood of a model that predicts every target exactly. For classes it is 0."""
        return 0.0

    def derivative_in_place(self, margins: Tensor, targets: Tensor) -> Tensor:
        """Return ``derivative``, and save an allocation by overwriting ``margins``."""
        return self.derivative(margins, targets)

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        """Return the values and derivatives for the pooled solver, in NumPy and apart from the code that trains.

        The margins are (records, outputs) and the targets (records, 1). A kink is rounded off over a width of
        ``smoothing``, as in Huber's loss.
        """
        raise NotImplementedError


class SquaredLoss(ShippedLoss):
    """The loss of least squares, ½(m − y)²."""

    name = "squared"
    is_quadratic = True
    tuning = tuning.SMOOTH_REGRESSION

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins - targets).square_().mul_(0.5)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins - targets

    def derivative_in_place(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sub_(targets)

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return torch.ones_like(margins)

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        residuals = margins - targets
        return residuals**2 / 2, residuals


class AbsoluteLoss(ShippedLoss):
    """The loss of least absolute deviations, |m − y|."""

    name = "absolute"
    smooth = False
    tuning = tuning.NON_SMOOTH_REGRESSION

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins - targets).abs_()

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return (margins - targets).sign_()

    def derivative_in_place(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sub_(targets).sign_()

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        return _huberised(margins - targets, smoothing, least_derivative=-1)


class LogisticLoss(ShippedLoss):
    """The loss of logistic regression, log(1 + e^(−sm)), where s = 2y − 1 is the label's sign."""

    name = "logistic"
    task = "binary"
    curvature = 0.25
    diverges_if_separable = True
    has_logit_link = True
    ratio = "odds_ratio"
    tuning = tuning.SMOOTH_BINARY

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        return softplus(margins * (1 - 2 * targets), threshold=_SOFTPLUS_IS_LINEAR)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins.sigmoid() - targets

    def derivative_in_place(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sigmoid_().sub_(targets)

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins.sigmoid() * (-margins).sigmoid()

    def probabilities(self, margins: np.ndarray) -> np.ndarray:
        positive = expit(margins[:, 0])
        return np.column_stack([1 - positive, positive])

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        return np.logaddexp(0, margins * (1 - 2 * targets)), expit(margins) - targets


class BinomialLoss(ShippedLoss):
    """The loss of logistic regression on proportions y, whose weights are their numbers of trials.

    It is log(1 + e^m) − ym, less the entropy of y.
    """

    name = "binomial"
    curvature = 0.25
    diverges_if_separable = True
    target_range = (0.0, 1.0)
    has_logit_link = True
    ratio = "odds_ratio"
    tuning = tuning.SMOOTH_BINARY

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        if_success = softplus(-margins, threshold=_SOFTPLUS_IS_LINEAR)
        if_failure = softplus(margins, threshold=_SOFTPLUS_IS_LINEAR)
        failures = 1 - targets
        return targets * if_success + failures * if_failure + targets.xlogy(targets) + failures.xlogy(failures)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins.sigmoid() - targets

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins.sigmoid() * (-margins).sigmoid()

    def predict(self, margins: np.ndarray) -> np.ndarray:
        return expit(margins)

    def saturated_log_likelihood(self, targets: np.ndarray, weights: np.ndarray) -> float:
        successes = weights * targets
        failures = weights - successes
        log_choices = gammaln(weights + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        return float(np.sum(log_choices + xlogy(successes, targets) + xlogy(failures, 1 - targets)))

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        return np.logaddexp(0, margins) - targets * margins, expit(margins) - targets


class PoissonLoss(ShippedLoss):
    """The loss of Poisson regression with a log link, e^m − ym + y log y − y."""

    name = "poisson"
    diverges_if_separable = True  # as on a category that has no events
    target_range = (0.0, np.inf)
    has_log_link = True
    ratio = "rate_ratio"
    tuning = tuning.COUNTS

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.exp() - targets * margins + (targets.xlogy(targets) - targets)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins.exp() - targets

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins.exp()

    def predict(self, margins: np.ndarray) -> np.ndarray:
        return np.exp(margins)

    def saturated_log_likelihood(self, targets: np.ndarray, weights: np.ndarray) -> float:
        return float(weights @ (xlogy(targets, targets) - targets - gammaln(targets + 1)))

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        means = np.exp(margins.clip(max=_LARGEST_EXPONENT))
        return means - targets * margins, means - targets


class HingeLoss(ShippedLoss):
    """The loss of a support vector machine, max(0, 1 − sm), where s = 2y − 1 is the label's sign."""

    name = "hinge"
    task = "binary"
    smooth = False
    tuning = tuning.NON_SMOOTH_BINARY

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins * (1 - 2 * targets)).add_(1).clamp_(min=0)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        is_active = margins * (2 * targets - 1) < 1
        return (1 - 2 * targets) * is_active

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        signs = 1 - 2 * targets
        values, derivatives = _huberised(1 + signs * margins, smoothing, least_derivative=0)
        return values, derivatives * signs


class MultinomialLoss(ShippedLoss):
    """The cross-entropy of a softmax, log Σ_c e^(m_c) − m_y."""

    name = "multinomial"
    task = "multiclass"
    curvature = 0.5
    diverges_if_separable = True
    ratio = "odds_ratio"
    tuning = tuning.MULTICLASS

    def value(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.logsumexp(-2, keepdim=True) - (margins * _one_hot(margins, targets)).sum(-2, keepdim=True)

    def derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        return margins.softmax(-2) - _one_hot(margins, targets).to(margins.dtype)

    def second_derivative(self, margins: Tensor, targets: Tensor, **extras: Tensor) -> Tensor:
        probabilities = margins.softmax(-2)
        identity = torch.eye(probabilities.shape[-2]).to(probabilities)[..., None]
        return probabilities.unsqueeze(-2) * (identity - probabilities.unsqueeze(-3))

    def probabilities(self, margins: np.ndarray) -> np.ndarray:
        return softmax(margins, axis=1)

    def reference_terms(self, margins: np.ndarray, targets: np.ndarray, smoothing: float) -> Terms:
        one_hot = np.arange(margins.shape[1]) == targets
        return logsumexp(margins, axis=1) - (margins * one_hot).sum(1), softmax(margins, axis=1) - one_hot


def _one_hot(margins: Tensor, targets: Tensor) -> Tensor:
    """Return a mask shaped as ``margins`` that is True at each record's class."""
    return torch.arange(margins.shape[-2], device=margins.device)[:, None] == targets


def _huberised(excess: np.ndarray, smoothing: float, least_derivative: int) -> Terms:
    """Return the value and derivative of max(excess, least_derivative · excess), with its kink rounded off."""
    derivatives = (excess / smoothing).clip(least_derivative, 1)
    return derivatives * (excess - smoothing * derivatives / 2), derivatives
