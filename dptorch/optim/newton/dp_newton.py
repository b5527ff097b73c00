"""One private Gram matrix, and then a few preconditioned steps on exact sums."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from dptorch._utils.key import Key
from dptorch._utils.symmetric import unpacked
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_choice, require_positive
from dptorch.optim.base.defaults import Settings, Situation, rounded
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.traits import Traits
from dptorch.optim.base.tuning import Rule, Signal, Tuning
from dptorch.optim.newton.all_reduce import SummingMethod
from dptorch.privacy.budget import Budget
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.per_sample_clipping import PerSampleGradients, shortening
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.quadratic import Quadratic
from dptorch.problems.linear.whitening import ByGram, ByMean, FirstMoments, SecondMoments, Whitened, Whitening

_SHARES = {"gram": 0.1, "mean": 0.05, "none": 0.0}
_WIDEST, _MOST_ENTRIES = 400, 2e7  # for a Gram matrix
_LONG = 2.0  # times the typical ‖x‖²
_RULES = {
    "squared": Rule(0.85, 3.0, 1.0, 0.65, 0.75),
    "logistic": Rule(1.55, 1.0, 4.0, 1.6, 0.75, shortens=True),
    "multinomial": Rule(0.75, 1.0, 4.0, 1.4, 0.5, shortens=True),
}
_MOMENTA = {"squared": 0.5, "logistic": 0.8, "multinomial": 0.8}


class DPNewton(SummingMethod):
    """First the agents release the mean of xxᵀ, with each x shortened to √S and a tenth of the budget; S is
    ``squared_norm``. That gives a matrix A under which a typical Ax has norm 1 and k like directions (see ``ByGram``).
    Then, with β the ``momentum``,

        v = w + β(w − w⁻),    g = the noisy mean of clip_C(A · gradient at v),    w ← v − λ(Ag + A²·l2·v)

    λ is ``lr``, but at most k over the loss's curvature. Clip and noise so act alike in every direction. For a squared
    loss, the ℓ1 term is applied once, to the average, in the Gram matrix's metric; another l1 costs no budget. Other
    losses take a proximal step in each round.

    Wide rows release their mean instead (``whitening``), and a run that protects whole agents releases neither.

    Args:
        momentum: The share β of the last step that is kept.
        whitening: What is released first: ``gram``, ``mean``, ``none``.
        squared_norm: A public figure S for the ‖x‖² of a typical row.
    """

    traits = Traits(
        links="directed",
        needs="gradients of a linear model",
        messages="1 each way, on a tree",
        l1="proximal",
        batches=False,
        sums_exactly=True,
    )
    config_keys = {
        "momentum": Key(float, "Share of the last step that is kept; chosen for you if null", least=0, below=1),
        "whitening": Key(str, "What is released first; chosen by the width if null", choices=tuple(_SHARES)),
        "squared_norm": Key(float, "The ‖x‖² of a typical row; from the schema if null", above=0),
    }

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 1e6,
        *,
        momentum: float = 0.5,
        whitening: str = "gram",
        squared_norm: float | None = None,
        coordinator: bool = False,
        **options: Unpack[Options],
    ) -> None:
        require_choice("whitening", whitening, _SHARES)
        require_positive(squared_norm=squared_norm or 1.0)
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must lie in [0, 1), not {momentum}.")
        super().__init__(params, network, coordinator=coordinator, lr=lr, **options)
        self.momentum, self.whitening, self.squared_norm = momentum, whitening, squared_norm
        self._stepped_on: LinearObjective | None = None
        self._derived: tuple[Tensor, Whitening, Whitening, Tensor] | None = None

    @classmethod
    def usual_rounds(cls, loss: str | None) -> int:
        return 20 if loss == "squared" else 40

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, Any]:
        fits = situation.width <= _WIDEST and situation.agents * situation.width**2 <= _MOST_ENTRIES
        whitening = "none" if situation.budget and situation.budget.unit == "agent" else "gram" if fits else "mean"
        return {"whitening": whitening}

    @classmethod
    def reserved_shares(cls, settings: Settings, budget: Budget) -> dict[str, float]:
        whitening = settings.get("whitening") or "gram"
        if whitening != "none" and budget.unit == "agent":
            raise InputError(
                "The first release of dp_newton protects single records. For unit=agent, set whitening=none."
            )
        return {whitening: _SHARES[whitening]} if _SHARES[whitening] else {}

    @classmethod
    def tuning(cls, signal: Signal, situation: Situation, clip: float | None) -> Tuning:
        if signal.loss not in _RULES:
            return Tuning(1.0)  # fit_to refuses it
        rule, momentum = _RULES[signal.loss], situation.settings.get("momentum")
        if momentum is None:
            momentum = 0.8 if signal.records_in_a_unit else _MOMENTA[signal.loss]
        clip, row_norm = (clip, None) if clip else signal.clip(rule, 1.0)
        step = rounded((1 - momentum) * signal.step_for_the_noise(rule.distance, clip))
        settings = {"lr": step, "momentum": momentum, "average": rule.average, "squared_norm": signal.squared_norm}
        return Tuning(clip, row_norm, settings)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        objective, memory = self.linear(closure), self.memory
        self._stepped_on = objective
        if self.round == 1:
            self.require_one_start(x)
            memory["moments"] = self._moments(objective)
        whitening, by_block, lengths = self._whitened_rows(objective)
        ahead = x + self.momentum * (x - memory.get("previous", x))
        memory["previous"] = x.clone()
        factors = shortening(lengths, objective.row_norm or math.inf) * self._row_weights(objective, len(lengths))

        def gradients(index: Tensor | None) -> PerSampleGradients:
            return Whitened(
                objective.clippable.record_gradients(objective.spread(ahead)), lengths, factors, by_block.times
            )

        gradient = self.mean("g", objective.aggregate_blocks(gradients)) + whitening.times(self.setting("l2") * ahead)
        step = self._step(objective, whitening)
        return self._proximal(objective, whitening, ahead - step * whitening.times(gradient), step)

    def _row_weights(self, objective: LinearObjective, rows: int) -> Tensor | float:
        """The Gram matrix understates long rows, on which a squared loss would make the steps overshoot."""
        if not (objective.is_quadratic and self.mechanism and self.whitening == "gram"):
            return 1.0
        norms = objective.clippable.design.norms
        return shortening(norms.square(), _LONG * self._bound(objective)).repeat_interleave(rows // len(norms), dim=0)

    def _moments(self, objective: LinearObjective) -> Tensor:
        """The pooled mean of xxᵀ or of x."""
        if self.whitening == "none":
            return objective.weight.new_zeros(self.network.rows, objective.width + 1)
        design, tiles = objective.clippable.design, objective.records.tiles
        present = (tiles or objective).present()
        terms = (SecondMoments if self.whitening == "gram" else FirstMoments)(design, len(present) // design.blocks)
        if isinstance(self.mechanism, GaussianMechanism):
            sums = self.mechanism.statistic(self.whitening, terms, self._bound(objective), by_tile=tiles is not None)
        else:
            sums = terms.weighted_sum(present.double())
            sums = tiles.collect(sums) if tiles else sums
        return self.mean(self.whitening, sums) * objective.scale

    def _bound(self, objective: LinearObjective) -> float:
        squared_norm = self.squared_norm or objective.width
        return squared_norm if self.whitening == "gram" else math.sqrt(2 * squared_norm)

    def _whitening(self, objective: LinearObjective, moments: Tensor) -> Whitening:
        deviation, squared_norm = 0.0, self.squared_norm or objective.width
        mechanism = self.mechanism if isinstance(self.mechanism, GaussianMechanism) else None
        if mechanism and self.whitening != "none":
            own = mechanism.reserve.deviation(self.whitening, self._bound(objective))
            deviation = own * mechanism.noise.average_deviation * objective.scale
        if self.whitening == "gram":
            return ByGram(unpacked(moments), deviation, squared_norm if mechanism else None)
        return ByMean(moments[:, 1:], deviation**2 * objective.width, squared_norm)

    def _whitened_rows(self, objective: LinearObjective) -> tuple[Whitening, Whitening, Tensor]:
        """The whitening by agent and by block, and each record's ‖Ax‖. They follow from the released moments."""
        moments = self.memory["moments"]
        if self._derived is None or self._derived[0] is not moments:
            whitening = self._whitening(objective, moments)
            by_block = whitening.spread(objective.spread)
            self._derived = moments, whitening, by_block, by_block.lengths(objective.clippable.design)
        return self._derived[1:]

    def _step(self, objective: LinearObjective, whitening: Whitening) -> Tensor:
        """The loss's curvature under A is at most 1/k of its own, and that of the ℓ2 term at most l2·‖A‖²."""
        l2 = float(torch.as_tensor(self.setting("l2")).max())
        curvature = objective.loss.curvature / whitening.rank + l2 * whitening.squared_norm
        return torch.minimum(self.step_size() + 0 * curvature, 1 / curvature)

    def _proximal(self, objective: LinearObjective, whitening: Whitening, x: Tensor, step: Tensor) -> Tensor:
        if not self.has_l1:
            return x
        if not isinstance(whitening, ByGram):
            return self.prox(x, step * whitening.squared_norm)
        if objective.is_quadratic:
            return x
        return self._nearest(x, torch.linalg.inv(whitening.matrix @ whitening.matrix) / step[..., None])

    def _nearest(self, x: Tensor, metric: Tensor) -> Tensor:
        """argmin ½(w − x)ᵀ metric (w − x) + l1‖w‖₁, for each output."""
        width = metric.shape[1]
        outputs, l1 = x.shape[1] // width, torch.as_tensor(self.setting("l1")).to(x).expand(x.shape[1])[:width]
        points = x.reshape(-1, width)
        return Quadratic(metric.repeat_interleave(outputs, dim=0), l1).minimise(points, 0 * points).view(x.shape)

    @property
    def solution(self) -> Tensor:
        average, objective = super().solution, self.private_objective or self._stepped_on
        if not isinstance(objective, LinearObjective) or not (self.round and self.has_l1 and objective.is_quadratic):
            return average
        whitening = self._whitened_rows(objective)[0]
        if not isinstance(whitening, ByGram):
            return average
        return self._nearest(average, whitening.metric + torch.diag(self.setting("l2") + 0 * average[0]))
