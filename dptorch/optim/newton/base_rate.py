"""The first rounds of a private logistic fit measure the share of events, so that it can start at the base rate.

A fit that starts from zero predicts one half. With rare events it then overshoots, and never settles in few rounds.

In these rounds each record contributes its label, scaled to the clipping norm, in place of its gradient.
They have the sensitivity and the noise of any other round, so their number may be chosen adaptively.
"""

import math
from typing import Any

import torch
from torch import Tensor

from dptorch.data.dataset import WEIGHT
from dptorch.privacy.gradient_forms import BoundedGradients, DenseGradients, PerSampleGradients, bounded
from dptorch.problems.linear.objective import LinearObjective

MOST_ROUNDS = 0.75
"""The largest share of the rounds that may go to the base rate."""
TOLERATED_LOSS = 0.2
"""Measuring ends once the estimate's relative excess log-loss is at most this times the share of the rounds used.

The excess is that of predicting the estimated rate in place of the true one, averaged over the posterior.
"""

_PRIOR_POWER = 0.25  # the prior on the log odds is proportional to this power of p(1 − p)
_LOG_ODDS = torch.linspace(-9, 9, 1801, dtype=torch.float64)


class BaseRate:
    """This estimates the share of events by its posterior mean on a grid of log odds.

    It keeps its state in an optimizer's ``memory``, with one row for each agent and trial.

    Args:
        memory: The optimizer's memory.
        objective: A model with a logit link and an intercept.
        clip: The clipping norm C.
        deviation: The standard deviation of the noise on one round's pooled mean.
        rounds: The total number of rounds for measuring and training.
    """

    def __init__(
        self, memory: dict[str, Any], objective: LinearObjective, clip: float, deviation: float, rounds: int
    ) -> None:
        self._memory = memory
        self._objective = objective
        self._clip = clip
        self._deviation = deviation / clip
        self._rounds = rounds
        self._is_weighted = WEIGHT in objective.blocks.extras
        if "base_rate" not in memory:
            column = objective.weight[:, :1]
            memory["base_rate"] = torch.full_like(column, 0.5)
            memory["label_sums"] = column.new_zeros(len(column), 2)
            memory["is_measuring"] = torch.full_like(column, float(MOST_ROUNDS * rounds >= 1))

    @property
    def rate(self) -> Tensor:
        """The posterior mean of the share of events, (rows, 1)."""
        return self._memory["base_rate"]

    @property
    def is_measuring(self) -> Tensor:
        """Whether the coming round goes to the base rate, (rows, 1)."""
        return self._memory["is_measuring"] > 0

    def query(self, gradients: PerSampleGradients) -> PerSampleGradients:
        """Return what the records send in this round: their labels in the rows that measure, and else ``gradients``."""
        if not self.is_measuring.any():
            return gradients
        return _LabelsOrGradients(self._labels(), gradients, self._objective.spread(self.is_measuring))

    def _labels(self) -> DenseGradients:
        """Return C·(2y − 1, 0) for each record.

        With weights it is C·weight·(y, 1 − y), because their total is private and must be estimated too.
        """
        blocks = self._objective.clippable
        events = blocks.targets
        terms = torch.stack([2 * events - 1, torch.zeros_like(events)], dim=2)
        if self._is_weighted:
            terms = torch.stack([events, 1 - events], dim=2) * blocks.extras[WEIGHT][..., None]
        terms = self._clip * terms * (blocks.design.norms > 0)[..., None]  # a record that is not finite counts as zero
        copies = len(self._objective.spread(self.rate)) // len(terms)
        return DenseGradients([terms.repeat_interleave(copies, dim=0)])

    def take_in(self, released: Tensor, round_: int) -> None:
        """Update the estimate by this round's ``released`` mean, and decide whether to measure again."""
        memory = self._memory
        is_measuring = self.is_measuring
        if not is_measuring.any():
            return
        memory["label_sums"] = memory["label_sums"] + released[:, :2] / self._clip * is_measuring
        rates = _LOG_ODDS.to(released).sigmoid()
        posterior = self._log_posterior(rates, round_).softmax(1)
        rate = (posterior * rates).sum(1, keepdim=True)
        loss_if_known = (posterior * _entropy(rates)).sum(1, keepdim=True)
        is_imprecise = _entropy(rate) / loss_if_known - 1 > TOLERATED_LOSS * round_ / self._rounds
        memory["base_rate"] = rate.where(is_measuring, self.rate)
        memory["is_measuring"] = (is_measuring & is_imprecise & (round_ + 1 <= MOST_ROUNDS * self._rounds)).double()

    def _log_posterior(self, rates: Tensor, count: int) -> Tensor:
        """Return the log posterior of each of the ``rates`` after ``count`` releases, up to a constant."""
        first, second = (self._memory["label_sums"] / count).split(1, dim=1)
        if self._is_weighted:  # the distance from the line through (p, 1 − p), as the total weight is unknown
            misfits = ((1 - rates) * first - rates * second) / (rates.square() + (1 - rates).square()).sqrt()
        else:
            misfits = first - (2 * rates - 1)
        standardised = misfits * (math.sqrt(count) / self._deviation)
        return _PRIOR_POWER * (rates * (1 - rates)).log() - standardised.square() / 2


def _entropy(rates: Tensor) -> Tensor:
    return -(rates * rates.log() + (1 - rates) * (-rates).log1p())


class _LabelsOrGradients:
    """Per-sample terms that are ``labels`` in the rows that the mask ``use_labels`` marks, and else ``gradients``."""

    def __init__(self, labels: DenseGradients, gradients: PerSampleGradients, use_labels: Tensor) -> None:
        self._labels = labels
        self._gradients = gradients
        self._use_labels = use_labels

    def norms(self) -> Tensor:
        return self._labels.norms().where(self._use_labels, self._gradients.norms())

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self.bounded().weighted_sum(weights)

    def bounded(self) -> BoundedGradients:
        labels = self._labels.bounded()
        gradients = bounded(self._gradients)

        def weighted_sum(weights: Tensor) -> Tensor:
            of_gradients = gradients.weighted_sum(weights.where(~self._use_labels, 0.0))
            of_labels = torch.nn.functional.pad(labels.weighted_sum(weights), (0, of_gradients.shape[1] - 2))
            return of_labels.where(self._use_labels, of_gradients)

        norms = labels.norms.where(self._use_labels, gradients.norms)
        return BoundedGradients(norms, weighted_sum, torch.float64, max(labels.error, gradients.error))
