"""This module reports a private run's intervals, or why they are withheld. It only post-processes the releases."""

import numpy as np
from torch import Tensor

from dptorch.config.keys import Config
from dptorch.errors import InputError, listed
from dptorch.optim.newton.dp_intervals import DPNewtonWithIntervals
from dptorch.problems.statistics.inference import Fit
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.regression.inference import on_the_event

_LEADING = 0.5  # a coefficient is named if its loading on the weakest direction is this share of the largest
_NAMES_SHOWN = 4


def require_private_inference(config: Config) -> None:
    """Raise an error for settings under which private intervals would not hold."""
    if config.privacy.unit != "record":
        raise InputError(
            "With a budget, inference=true takes the rows for independent, which those of one person or agent are not. "
            "Give each person one row, and leave privacy.unit out."
        )
    if config.data.weights_are == "frequencies":
        raise InputError("With a budget, a row must be one record, so inference=true takes no frequencies as weights.")


def private_fit(optimizer: DPNewtonWithIntervals, model: LinearModel) -> tuple[Tensor, Fit | None, list[str]]:
    """Return the first trial's model, its ``Fit`` or None if the intervals are withheld, and lines for the user."""
    point = optimizer.solution[0]
    intervals = optimizer.intervals()
    if intervals.shortfalls[0] > 1:
        return point, None, []
    fit = Fit(point.cpu().numpy(), intervals.covariances[0].cpu().numpy(), kept=np.arange(len(point)))
    kind = "robust standard errors" if "sandwich" in optimizer.covariance else "standard errors"
    extremes = "extreme features or residuals" if model.loss.is_quadratic else "extreme features"
    lines = [
        f"The coefficients have {kind}, 95% intervals and p-values, which allow for the noise and the sampling.",
        f"Rows with {extremes} are weighed down, so where the model is wrong this is not the ordinary fit.",
    ]
    return point, fit, lines + on_the_event(model)


def warnings_on_the_intervals(optimizer: DPNewtonWithIntervals, model: LinearModel) -> list[str]:
    """Return a warning if the intervals are withheld, with the likely remedies."""
    intervals = optimizer.intervals()
    shortfall = float(intervals.shortfalls[0])
    if shortfall <= 1:
        return []
    names = model.coordinates.names
    loadings = intervals.weakest[0].abs().cpu().numpy()
    weakest = [names[at] for at in np.argsort(-loadings) if loadings[at] >= _LEADING * loadings.max()]
    return [
        "Warning: there are no intervals, since at this budget the noise hides how precise the coefficients are. "
        f"The records say least about: {listed(weakest, _NAMES_SHOWN)}. It may take {shortfall:.2g} times the records "
        "or ε, or more. Fewer columns, merged levels or privacy.noise=cancelling may serve too. The coefficients are "
        "shrunk towards 0, so do not report them as effect sizes."
    ]
