"""A linear model's pooled objective in the form that L-BFGS-B needs: smooth, well scaled, and in NumPy."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from dptorch._utils.arrays import Matrix
from dptorch.data.dataset import OFFSET, WEIGHT
from dptorch.problems.linear.design import penalty_mask
from dptorch.problems.losses import Loss
from dptorch.problems.losses.evaluation import CheckedLoss, evaluator_for
from dptorch.problems.losses.shipped import ShippedLoss

_SOLVER_OPTIONS = {"maxiter": 2000, "ftol": 1e-15, "gtol": 1e-11, "maxcor": 20}  # near the limits of float64
_SMOOTHING_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # each solve starts where the last one ended


class SmoothedProblem:
    """The pooled objective with its columns scaled alike and its kinks rounded off.

    With an ℓ1 term, the solver's point holds w⁺ and w⁻, both non-negative, and w = w⁺ − w⁻.
    """

    def __init__(
        self,
        features: Matrix,
        targets: np.ndarray,
        extras: Mapping[str, Tensor],
        loss: Loss,
        *,
        l1: float,
        l2: float,
        intercept: bool,
        outputs: int,
        unpenalised: Sequence[int] = (),
    ) -> None:
        self.features = features
        self.targets = targets
        self.extras = {name: extras[name] for name in loss.extras}
        applied = {name: values.cpu().numpy()[:, None] for name, values in extras.items() if name not in loss.extras}
        self.record_weights = applied.get(WEIGHT, 1.0)
        self.offsets = applied.get(OFFSET, 0.0)
        self.loss = loss
        self.intercept = intercept
        self.outputs = outputs
        self.splits_signs = bool(l1)
        self._evaluator = evaluator_for(loss)

        squares = features**2 if isinstance(features, np.ndarray) else features.multiply(features)
        column_scales = np.sqrt(np.asarray(squares.mean(axis=0)).ravel() + l2)
        units = 1 / np.where(column_scales > 0, column_scales, 1)
        penalised = penalty_mask(features.shape[1], intercept, outputs, unpenalised)
        if intercept:
            units = np.append(units, 1.0)
        self.units = np.tile(units, outputs)
        self.l1 = l1 * penalised * self.units
        self.l2 = l2 * penalised

    def solve(self) -> np.ndarray:
        """Return the weights that minimise the objective."""
        point = np.zeros(len(self.units) * (2 if self.splits_signs else 1))
        bounds = [(0, None)] * len(point) if self.splits_signs else None
        widths = (0.0,) if self.loss.smooth else _SMOOTHING_WIDTHS
        for smoothing in widths:
            point = minimize(
                self._value_and_gradient,
                point,
                args=(smoothing,),
                method="L-BFGS-B",
                jac=True,
                bounds=bounds,
                options=_SOLVER_OPTIONS,
            ).x
        return self._weights(point)

    def _weights(self, point: np.ndarray) -> np.ndarray:
        if self.splits_signs:
            positive, negative = point.reshape(2, -1)
            point = positive - negative
        return point * self.units

    def _value_and_gradient(self, point: np.ndarray, smoothing: float) -> tuple[float, np.ndarray]:
        weights = self._weights(point)
        width = self.features.shape[1]
        matrix = weights.reshape(self.outputs, -1).T
        margins = self.features @ matrix[:width] + (matrix[width] if self.intercept else 0)
        losses, derivatives = self._terms(margins + self.offsets, smoothing)
        losses = losses.reshape(len(losses), 1) * self.record_weights
        derivatives = derivatives * self.record_weights
        gradient = self.features.T @ derivatives
        if self.intercept:
            gradient = np.vstack([gradient, derivatives.sum(0)])
        gradient = (gradient.T.ravel() / len(derivatives) + self.l2 * weights) * self.units
        value = losses.mean() + np.sum(self.l2 * weights**2) / 2
        if not self.splits_signs:
            return value, gradient
        l1_term = np.sum(np.tile(self.l1, 2) * point)
        return value + l1_term, np.concatenate([self.l1 + gradient, self.l1 - gradient])

    def _terms(self, margins: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each record's loss, and its derivatives in the margins, (records, outputs)."""
        if isinstance(self._evaluator, ShippedLoss):
            return self._evaluator.reference_terms(margins, self.targets[:, None], smoothing)
        evaluator = CheckedLoss(self.loss)
        by_output = torch.tensor(margins.T)
        targets = torch.tensor(self.targets[None])
        extras = {name: values.cpu()[None] for name, values in self.extras.items()}
        if smoothing and self.outputs == 1:
            values, derivatives = _window_means(evaluator, by_output, targets, extras, smoothing)
        else:  # the kinks of a multiclass loss stay, so its optimum has fewer correct digits
            values = evaluator.value(by_output, targets, **extras)
            derivatives = evaluator.derivative(by_output, targets, **extras)
        return values.numpy().T, derivatives.numpy().T


def _window_means(
    loss: CheckedLoss, margins: Tensor, targets: Tensor, extras: Mapping[str, Tensor], radius: float
) -> tuple[Tensor, Tensor]:
    """Return the mean of any loss over [m − r, m + r], and that mean's derivative, which is continuous.

    The derivative is the slope c of the chord. With the derivatives a and b at the two ends, the mean is the chord's
    less r(c − a)(b − c)/(b − a). That is exact for two linear pieces, and within O(r²) for curved ones.
    """
    ends = torch.stack([margins - radius, margins + radius])
    left_value, right_value = loss.value(ends, targets, **extras)
    left, right = loss.derivative(ends, targets, **extras)
    chord = (right_value - left_value) / (2 * radius)
    chord = chord.clamp(left.minimum(right), left.maximum(right))  # removes the rounding error on a linear piece
    sag = (radius * (chord - left) * (right - chord) / (right - left)).where(right != left, 0.0)
    return (left_value + right_value) / 2 - sag, chord
