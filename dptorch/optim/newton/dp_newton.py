"""This module holds a private method that releases one Gram matrix, and then takes a few preconditioned steps.

A row of the optimizer's tensors belongs to one agent in one trial.
A row of the data is a record, and x is its vector of features.
An agent's records may be split into blocks, and ``objective.spread`` repeats the agent's rows for each block.
"""

import math
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from dptorch._utils.key import Key
from dptorch._utils.symmetric import unpacked
from dptorch.comm.network import Network
from dptorch.data.dataset import WEIGHT
from dptorch.errors import InputError, require_choice, require_positive
from dptorch.optim.base.defaults import Defaults, Settings, Situation, rounded
from dptorch.optim.base.keys import passes_on
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.state import State, same_as_iterate
from dptorch.optim.base.subclasses import user_defines
from dptorch.optim.base.traits import Traits
from dptorch.optim.base.tuning import Signal
from dptorch.optim.newton import adaptation
from dptorch.optim.newton.adaptation import Adaptation, Outlook
from dptorch.optim.newton.all_reduce import SummingMethod
from dptorch.privacy.budget import Budget
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.per_sample_clipping import PerSampleGradients, Scaled, shortening
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.quadratic import Quadratic
from dptorch.problems.linear.whitening import ByGram, ByMean, FirstMoments, SecondMoments, Whitened, Whitening
from dptorch.problems.losses import Loss, LossTuning

_BUDGET_SHARES = {"gram": 0.1, "mean": 0.05, "none": 0.0}  # of the budget, for each kind of whitening
_WIDEST_GRAM = 400  # columns
_MOST_GRAM_ENTRIES = 2e7  # in all the agents' matrices
_LONG_ROW = 2.0  # a record is down-weighted if its ‖x‖² exceeds this multiple of the Gram matrix's bound
_CLIENT_LEVEL_MOMENTUM = 0.8  # without whitening, every loss needs the stronger momentum


def _private_rounds(loss: Loss | None) -> int:
    return LossTuning.newton_rounds if loss is None else loss.tuning.newton_rounds


class DPNewton(SummingMethod):
    """The agents release a noisy Gram matrix once, and then take accelerated gradient steps that it preconditions.

    First they release the mean of xxᵀ, with a tenth of the budget, and with ‖x‖² clipped to ``gram_clip`` times
    ``squared_norm``. That gives a whitening matrix A under which a typical Ax has norm 1 and k directions of equal
    variance. Then, with β the ``momentum``,

        v = w + β(w − w⁻),    g = the noisy mean of clip_C(A · gradient at v),    w ← v − λ(Ag + A²·l2·v)

    λ is ``lr``, but at most k over the loss's curvature. Clipping and noise then act alike in every direction. For a
    squared loss, the ℓ1 term is applied once, to the average, in the Gram matrix's metric; another l1 costs no budget.
    Other losses take a proximal step in each round.

    Wide rows release their mean instead (``whitening``), and a run under client-level DP releases neither.

    An ``adaptive`` private run also follows its own releases. A logistic model spends its first rounds on the base
    rate, and starts there. The step follows the signal that has shown so far, and halves if the iterates oscillate. The
    result is shrunk towards the start by as much of it as is likely to be noise.

    Args:
        momentum: The share β of the last step that is kept.
        whitening: What is released first: ``gram``, ``mean``, ``none``.
        squared_norm: A public estimate S of the ‖x‖² of a typical row.
        adaptive: Whether a private run follows its releases.
        gram_clip: The ‖x‖² to which a row is clipped in the Gram matrix, as a multiple of S. None stands for 1.
    """

    traits = Traits(
        links="directed",
        needs="gradients of a linear model",
        messages="1 each way, on a tree",
        l1="proximal",
        batches=False,
        sums_exactly=True,
        private_rounds=_private_rounds,
    )
    config_keys = {
        "momentum": Key(float, "Share of the last step that is kept; chosen for you if null", least=0, below=1),
        "whitening": Key(str, "What is released first; chosen by the width if null", choices=tuple(_BUDGET_SHARES)),
        "squared_norm": Key(float, "The ‖x‖² of a typical row; from the schema if null", above=0),
        "adaptive": Key(
            bool, "Start at the base rate, and shrink the noise; true if null, unless `lr` or the clip is given"
        ),
        "gram_clip": Key(
            float, "Times that ‖x‖² to which the Gram matrix clips a row; grows with the budget if null", above=0
        ),
    }
    state_spec = {
        "moments": State("The released mean of xxᵀ or of x"),
        "previous": State("The last round's iterate w⁻", initial=same_as_iterate),
        **adaptation.STATE,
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
        adaptive: bool = False,
        gram_clip: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        require_choice("whitening", whitening, _BUDGET_SHARES)
        require_positive(squared_norm=squared_norm or 1.0, gram_clip=1.0 if gram_clip is None else gram_clip)
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must lie in [0, 1), not {momentum}.")
        super().__init__(params, network, coordinator=coordinator, lr=lr, **options)
        self.momentum = momentum
        self.whitening = whitening
        self.squared_norm = squared_norm
        self.adaptive = adaptive
        self.gram_clip = gram_clip
        self.curvature: float | None = None  # the loss's typical second derivative, divided by the declared one
        self.margin_scale: float | None = None  # the public scale of the linear predictor
        self.offset: float | None = None  # a record's typical offset
        self._last_objective: LinearObjective | None = None
        self._whitening_cache: tuple[Tensor, Whitening, Whitening, Tensor] | None = None  # caches ``_whitened_rows``

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.preconditioned = True
        if situation.signal is None:
            # Without noise the loss's curvature alone limits the step, and the round applies that limit itself.
            defaults.settings = {"whitening": _default_whitening(situation), "lr": None, "decay": None}
        else:
            defaults.from_step = partial(_settings_for_a_step, situation, situation.signal)
            has_our_rounds = passes_on(cls, "adaptive") and not user_defines(cls, "update")
            defaults.settings = _adaptive_settings(situation, situation.signal) if has_our_rounds else {}
        return defaults

    def take_public_statistics(self, signal: Signal) -> None:
        if signal.curvature != 1:
            self.curvature = signal.curvature
        if self.adaptive:
            self.margin_scale = signal.margin_scale
            self.offset = signal.offset or None

    @classmethod
    def reserved_shares(cls, settings: Settings, budget: Budget) -> dict[str, float]:
        whitening = settings.get("whitening") or "gram"
        if whitening != "none" and budget.unit == "agent":
            raise InputError(
                "The first release of dp_newton protects single records. For unit=agent, set whitening=none."
            )
        return {} if whitening == "none" else {whitening: _BUDGET_SHARES[whitening]}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        objective = self.linear(closure)
        memory = self.memory
        self._last_objective = objective
        if self.round == 1:
            self.require_one_start(x)
            memory["moments"] = self._release_moments(objective)
            if self._adapts:
                self._adaptation(objective).begin(x)
        ahead = x + self.momentum * (x - memory.get("previous", x))
        memory["previous"] = x.clone()
        if self._adapts:
            return self._adaptive_step(objective, ahead)
        whitening, _, _ = self._whitened_rows(objective)
        gradient = self._released_mean(objective, self._per_sample_gradients(objective, ahead))
        gradient = gradient + whitening.times(self.setting("l2") * ahead)
        step = self._bounded_step(objective, whitening)
        return self._proximal(objective, whitening, ahead - step * whitening.times(gradient), step)

    def _adaptive_step(self, objective: LinearObjective, ahead: Tensor) -> Tensor:
        """Return the next iterate of an adaptive run, from the gradient at the look-ahead point ``ahead``.

        A trial that is still estimating the base rate releases its labels instead, and takes no step.
        """
        whitening, _, _ = self._whitened_rows(objective)
        adapting = self._adaptation(objective)
        is_stepping = adapting.is_stepping
        # To clip at a larger norm, divide the gradients here; ``take_in`` multiplies their release back.
        terms = self._per_sample_gradients(objective, ahead, objective.spread(adapting.clip_factor))
        if adapting.base_rate is not None:
            terms = adapting.base_rate.query(terms)
        gradient = adapting.take_in(self.round, ahead, self._released_mean(objective, terms))
        gradient = gradient + whitening.times(self.setting("l2") * ahead)
        step = self._bounded_step(objective, whitening, adapting.step_factor(self.round)) * adapting.damping(gradient)
        stepped = self._proximal(objective, whitening, ahead - step * whitening.times(gradient), step)
        x = adapting.iterate(self.round, stepped, is_stepping)
        self.memory["previous"] = self.memory["previous"].where(is_stepping, x)
        return x

    def _per_sample_gradients(
        self, objective: LinearObjective, point: Tensor, divisor: Tensor | float = 1.0
    ) -> PerSampleGradients:
        """Return the records' whitened gradients at ``point``, divided by ``divisor`` and not yet clipped.

        A record whose ‖Ax‖ exceeds the objective's ``row_norm`` is scaled down to that norm.
        """
        _, by_block, norms = self._whitened_rows(objective)
        factors = shortening(norms, objective.row_norm or math.inf) * self._row_weights(objective, len(norms)) / divisor
        return Whitened(objective.clippable.record_gradients(objective.spread(point)), norms, factors, by_block.times)

    def _released_mean(self, objective: LinearObjective, terms: PerSampleGradients) -> Tensor:
        """Return the pooled mean of the records' ``terms``, which in a private run passes the mechanism."""
        return self.mean("g", objective.aggregate_blocks(lambda index: terms))

    @property
    def _adapts(self) -> bool:
        return self.adaptive and isinstance(self.mechanism, GaussianMechanism) and self.mechanism.unit != "agent"

    @property
    def _gaussian(self) -> GaussianMechanism:
        assert isinstance(self.mechanism, GaussianMechanism)
        return self.mechanism

    @property
    def _deviation(self) -> float:
        """The standard deviation of the noise on one round's pooled gradient."""
        return self._gaussian.deviation * self._gaussian.noise.average_deviation

    @property
    def _rounds(self) -> int:
        return self._gaussian.max_releases or 1

    @property
    def _adaptive_rounds(self) -> int:
        """This is the number of rounds that estimate the base rate or take a gradient step."""
        return self._rounds

    def _adaptation(self, objective: LinearObjective) -> Adaptation:
        outlook = Outlook(
            clip=self._gaussian.clip,
            deviation=self._deviation,
            rounds=self._rounds,
            horizon=self._adaptive_rounds,
            average=0.0 if self.average_after is None else 1 - self.average_after / self._rounds,
            curvature=objective.loss.curvature * (self.curvature or 1.0) * min(2 / objective.outputs, 1),
            margin_scale=self.margin_scale or 1.0,
            offset=self.offset or 0.0,
        )
        return Adaptation(self.memory, objective, self._whitened_rows(objective)[0], outlook)

    def _row_weights(self, objective: LinearObjective, rows: int) -> Tensor | float:
        """Return each record's weight, which is below 1 if its ‖x‖ is large.

        The clipped Gram matrix understates the curvature from such records.
        At full weight they would make the steps on a quadratic loss overshoot.
        """
        if not (objective.is_quadratic and self.mechanism and self.whitening == "gram"):
            return 1.0
        norms = objective.clippable.design.norms
        weights = shortening(norms.square(), _LONG_ROW * self._moment_bound(objective))
        return weights.repeat_interleave(rows // len(norms), dim=0)

    def _release_moments(self, objective: LinearObjective) -> Tensor:
        """Return the pooled mean of xxᵀ or of x, which in a private run passes the mechanism."""
        if self.whitening == "none":
            return objective.weight.new_zeros(self.network.rows, objective.width + 1)
        design = objective.clippable.design
        tiles = objective.records.tiles
        present = (tiles or objective).present()
        moments = SecondMoments if self.whitening == "gram" else FirstMoments
        terms: PerSampleGradients = moments(design, len(present) // design.blocks)
        if WEIGHT in objective.blocks.extras:  # a negative factor would double the sensitivity
            weights = objective.blocks.extras[WEIGHT].clamp(0, 1).nan_to_num(0.0)
            terms = Scaled(terms, weights.repeat_interleave(len(present) // design.blocks, dim=0))
        if isinstance(self.mechanism, GaussianMechanism):
            bound = self._moment_bound(objective)
            sums = self.mechanism.statistic(self.whitening, terms, bound, by_tile=tiles is not None)
        else:
            sums = terms.weighted_sum(present.double())
            if tiles:
                sums = tiles.collect(sums)
        return self.mean(self.whitening, sums) * objective.public_scale

    def _moment_bound(self, objective: LinearObjective) -> float:
        """Return the clipping norm of one record's term in the released moments."""
        squared_norm = (self.squared_norm or objective.width) * (self.gram_clip or 1.0)
        return squared_norm if self.whitening == "gram" else math.sqrt(2 * squared_norm)

    def _whitening(self, objective: LinearObjective, moments: Tensor) -> Whitening:
        """Return the matrix A for the released moments, which allows for the noise in them."""
        squared_norm = self.squared_norm or objective.width
        mechanism = self.mechanism if isinstance(self.mechanism, GaussianMechanism) else None
        noise_std = 0.0
        if mechanism and self.whitening != "none":
            own_std = mechanism.reserve.deviation(self.whitening, self._moment_bound(objective))
            noise_std = own_std * mechanism.noise.average_deviation * objective.public_scale
        if self.whitening == "gram":
            return ByGram(unpacked(moments), noise_std, squared_norm if mechanism else None, checks_trace=self.adaptive)
        return ByMean(moments[:, 1:], noise_std**2 * objective.width, squared_norm)

    def _whitened_rows(self, objective: LinearObjective) -> tuple[Whitening, Whitening, Tensor]:
        """Return A by agent and by block of records, and each record's ‖Ax‖. All follow from the released moments."""
        moments = self.memory["moments"]
        if self._whitening_cache is None or self._whitening_cache[0] is not moments:
            whitening = self._whitening(objective, moments)
            by_block = whitening.spread(objective.spread)
            self._whitening_cache = (moments, whitening, by_block, by_block.lengths(objective.clippable.design))
        return self._whitening_cache[1:]

    def _bounded_step(self, objective: LinearObjective, whitening: Whitening, factor: Tensor | float = 1.0) -> Tensor:
        """Return each row's step size times ``factor``, capped at the inverse of the curvature after whitening.

        The loss contributes at most its second derivative divided by the effective rank k.
        The ℓ2 term contributes at most l2·‖A‖².
        """
        l2 = float(torch.as_tensor(self.setting("l2")).max())
        curvature = objective.loss.curvature * (self.curvature or 1.0) / whitening.rank + l2 * whitening.squared_norm
        step_by_row = self.step_size() * factor + 0 * curvature  # broadcast to (rows, 1)
        return torch.minimum(step_by_row, 1 / curvature)

    def _proximal(self, objective: LinearObjective, whitening: Whitening, x: Tensor, step: Tensor) -> Tensor:
        """Return the proximal step for the ℓ1 term, in the preconditioner's metric."""
        if not self.has_l1:
            return x
        if not isinstance(whitening, ByGram):
            return self.prox(x, step * whitening.squared_norm)
        if objective.is_quadratic:
            return x  # ``solution`` applies the term once
        return self._prox_in_metric(x, torch.linalg.inv(whitening.matrix @ whitening.matrix) / step[..., None])

    def _prox_in_metric(self, x: Tensor, metric: Tensor) -> Tensor:
        """Return the minimiser of ½(w − x)ᵀ metric (w − x) + l1‖w‖₁, for each output."""
        width = metric.shape[1]
        outputs = x.shape[1] // width
        l1 = torch.as_tensor(self.setting("l1")).to(x).expand(x.shape[1])[:width]
        points = x.reshape(-1, width)
        model = Quadratic(metric.repeat_interleave(outputs, dim=0), l1)
        return model.minimise(points, 0 * points).view(x.shape)

    @property
    def solution(self) -> Tensor:
        """Return each row's result. For a quadratic loss, this is where the ℓ1 term is applied."""
        average = super().solution
        objective = self._linear_objective
        if objective is None:
            return average
        if self._adapts:
            adapting = self._adaptation(objective)
            average = adapting.shrunk(adapting.average(self.flat()))
        if not (self.has_l1 and objective.is_quadratic):
            return average
        whitening, _, _ = self._whitened_rows(objective)
        if not isinstance(whitening, ByGram):
            return average
        l2_by_coordinate = self.setting("l2") + 0 * average[0]
        return self._prox_in_metric(average, whitening.metric + torch.diag(l2_by_coordinate))

    @property
    def _linear_objective(self) -> LinearObjective | None:
        """The objective, once a round has been taken on it."""
        objective = self.private_objective or self._last_objective
        return objective if self.round and isinstance(objective, LinearObjective) else None

    @property
    def judges_its_noise(self) -> bool:
        return self._adapts and self.whitening == "gram"

    def closing_warnings(self) -> list[str]:
        objective = self._linear_objective
        return self._adaptation(objective).warnings() if objective is not None and self._adapts else []


def _default_whitening(situation: Situation) -> str:
    """Return the best whitening that the unit of privacy and the table's width allow."""
    if situation.budget is not None and situation.budget.unit == "agent":
        return "none"
    if situation.width <= _WIDEST_GRAM and situation.agents * situation.width**2 <= _MOST_GRAM_ENTRIES:
        return "gram"
    return "mean"


def _adaptive_settings(situation: Situation, signal: Signal) -> dict[str, Any]:
    """Return the settings that make a private run adaptive.

    By default there are none if the user gave the step size or a clipping norm.
    """
    budget = situation.budget
    assert budget is not None
    if not signal.is_adaptive or signal.records_in_a_unit:
        return {}
    adaptive = situation.settings.get("adaptive")
    if adaptive is None:
        adaptive = situation.is_tuned and budget.clip is None and budget.row_norm is None
    return {"adaptive": True, "gram_clip": rounded(math.sqrt(signal.surplus()))} if adaptive else {}


def _settings_for_a_step(situation: Situation, signal: Signal, step: float) -> dict[str, Any]:
    """Return the settings at which a round moves by ``step``. Momentum β lengthens a step by 1/(1 − β)."""
    assert situation.loss is not None
    tuning = situation.loss.tuning
    momentum = situation.settings.get("momentum")
    if momentum is None:
        momentum = _CLIENT_LEVEL_MOMENTUM if signal.records_in_a_unit else tuning.newton_momentum
    return {
        "lr": rounded((1 - momentum) * step),
        "momentum": momentum,
        "average": tuning.newton.average,
        "squared_norm": signal.squared_norm,
    }
