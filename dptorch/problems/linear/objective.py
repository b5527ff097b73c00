"""Linear models: lasso, ridge, elastic net, logistic regression, their non-smooth relatives, and a user's loss."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.data.dataset import OFFSET, WEIGHT
from dptorch.data.ragged_batches import Tiles
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.privacy.per_sample_clipping import GradientSource, PerSampleGradients, Scaled, shortening
from dptorch.problems.linear.blocks import Blocks
from dptorch.problems.linear.design import DenseDesign, design_of, penalty_mask
from dptorch.problems.linear.per_sample_gradients import OuterProducts
from dptorch.problems.losses import LossLike, inspection, is_shipped_loss, resolve_loss
from dptorch.problems.losses.evaluation import checked_targets, extras_for
from dptorch.problems.objective import Objective, PerRecord, weighted_sum

_VALUES_AT_A_TIME = 1 << 19  # finite differences that are held at once, which keeps them near the cache
_SMALLEST_CHUNK = 8  # records; with fewer, Python's overhead dominates
_POWER_ITERATIONS = 20  # enough for a default learning rate, which has a margin of safety


class LinearObjective(Objective):
    """The objective of a linear model, as in scikit-learn: mean loss + l1‖w‖₁ + (l2/2)‖w‖².

    The intercept is not penalised. ``weight`` is (rows, size) in float64 and starts at zero: each output's
    coefficients in feature order, followed by its intercept. If the records have the extras ``weight`` or ``offset``,
    a record's loss is weight · ℓ(w·x + offset, y).

    Args:
        loss: ``squared`` (halved), ``absolute``, ``logistic``, ``hinge``, ``multinomial``, ``binomial`` or
            ``poisson``, or a ``Loss`` or its class. Binary targets are 0 and 1, or −1 and 1.
        intercept: Whether to fit one.
        classes: For a multiclass loss, the public number of classes. Its targets count from 0.
        unpenalised: The positions of the features that the penalty leaves alone.
    """

    randomised = False
    row_norm: float | None = None

    def __init__(
        self,
        records: Records,
        loss: LossLike = "squared",
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        intercept: bool = True,
        classes: int | None = None,
        batch_size: int | None = None,
        seed: int | None = None,
        unpenalised: Sequence[int] = (),
    ) -> None:
        self.loss = resolve_loss(loss)
        self.loss_name = self.loss.name
        if (self.loss.task == "multiclass") != (classes is not None):
            raise InputError(
                "Give classes, the public number of classes, with the multinomial loss alone, or with a multiclass "
                "loss of your own."
            )
        records = records._as_arrays()
        network = records.network
        features, targets = records.blocks
        has_rows = features.ndim == (2 if sp.issparse(features) else 3)
        if records.source or targets.dim() != 2 or not has_rows:
            raise InputError("A linear model needs one row of features and one target for each record.")

        self.intercept = intercept
        self.outputs = classes or 1
        self.width = features.shape[-1] + int(intercept)
        self.weight = torch.zeros(network.rows, self.outputs * self.width).to(network.device, torch.float64)
        super().__init__(records, [self.weight], l1, l2, batch_size, seed)
        self.penalised = torch.as_tensor(penalty_mask(features.shape[-1], intercept, self.outputs, unpenalised))
        self.penalised = self.penalised.to(self.weight)
        if not self.penalised.all():
            self.l1 = self.penalised * l1 if l1 else 0.0
            self.l2 = self.penalised * l2 if l2 else 0.0

        filled = records.tiles.filled if records.tiles else self.present()[:: network.rows // len(targets)]
        self.design = design_of(features, filled, intercept)
        targets = checked_targets(self.loss, targets.double(), self.outputs)
        extras = extras_for(self.loss, records.extra_blocks)
        self.blocks = Blocks(self.design, targets, self.loss, self.outputs, extras)

        self.is_quadratic = inspection.is_least_squares(self.loss, network.device)
        block_length = records.counts.mean() if records.tiles else records.length
        self._has_grams = self.is_quadratic and isinstance(self.design, DenseDesign) and self.width <= block_length
        # The shortcuts compute from ``blocks``, so they would pass by a subclass's own per-sample losses or gradients.
        self._overrides_losses = type(self).record_losses is not LinearObjective.record_losses
        self._overrides_gradients = type(self).record_gradients is not LinearObjective.record_gradients

    def replay_conditions(self) -> dict[str, object]:
        conditions = super().replay_conditions() | {"loss": self.loss_name, "row_norm": self.row_norm}
        if self.tiles and (self._overrides_losses or self._overrides_gradients):
            conditions["the subclass's own losses"] = True  # they are summed by agent, so the samples differ
        return conditions | self._loss_parameters()

    def modes(self) -> dict[str, object]:
        return self._loss_parameters()

    def _loss_parameters(self) -> dict[str, object]:
        if is_shipped_loss(self.loss):
            return {}
        return {"the loss's parameters": inspection.parameter_digest(self.loss)}

    def replay_probe(self, x: Tensor) -> dict[str, Tensor | str]:
        probe = super().replay_probe(x)
        if not is_shipped_loss(self.loss):
            probe["the loss's values or derivatives"] = inspection.probe_results(self.loss, self.outputs, x.device)
        return probe

    def require_separable(self) -> None:
        if not is_shipped_loss(self.loss):
            inspection.require_elementwise(self.loss, self.outputs, self.network.device)

    def shorten_rows(self, norm: float | None) -> None:
        """From now on, multiply each per-sample gradient by min(1, norm/‖x‖)."""
        self.row_norm = norm

    @property
    def tiles(self) -> Tiles | None:
        if self.mechanism is not None and self.mechanism.tiles is None:
            return None
        return self.records.tiles

    def _uses_tiles(self) -> bool:
        """Return whether per-sample gradients are summed by tile. Batches without privacy are drawn by agent."""
        if self.tiles is None or self._overrides_losses or self._overrides_gradients:
            return False
        return self.mechanism is not None or self.batch_size is None

    def spread(self, by_agent: Tensor) -> Tensor:
        """Repeat each agent's rows once for each of its blocks."""
        return self.records.tiles.spread(by_agent) if self.records.tiles else by_agent

    def _collect(self, by_block: Tensor) -> Tensor:
        """Turn sums over the blocks' records into terms of f_k."""
        by_agent = self.records.tiles.collect(by_block) if self.records.tiles else by_block
        return by_agent.mul_(self.scale)

    def _present_by_block(self) -> Tensor:
        return self.records.tiles.present() if self.records.tiles else self.present()

    def _by_agent(self, blocks: Blocks, index: Tensor | None) -> Blocks:
        """Return the records at these positions of each row's agent, however ``blocks`` holds them."""
        if index is None and not self.records.tiles:
            return blocks
        if index is None:
            index = torch.arange(self.records.length, device=self.network.device).expand(self.network.rows, -1)
        return blocks.select(*self.records.locate(index))

    @property
    def clippable(self) -> Blocks:
        """The blocks from which gradients are taken. In a private run, a record that is not finite counts as zero."""
        return self.blocks if self.mechanism is None else self.blocks.finite

    def _clippable_at(self, part: PerRecord, index: Tensor | None) -> Blocks:
        """Return the records at ``index``, whose rows are those of ``part``: agents or tiles."""
        if part is self:
            return self._by_agent(self.clippable, index)
        return self.clippable.at(index)

    def predictions(self, x: Tensor) -> Tensor:
        """Return the margins of each row's own records, (rows, records, outputs)."""
        margins = self._by_agent(self.blocks, None).margins(x).flatten(0, 1).mT
        return margins.where(self.present()[..., None], 0.0)

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        return self._by_agent(self.blocks, index).record_losses(points)

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> OuterProducts:
        return self._by_agent(self.clippable, index).record_gradients(x)

    def aggregate_at(
        self, gradients: Callable[..., PerSampleGradients], *by_row: Tensor, chunk: int | None = None
    ) -> Tensor:
        if self.row_norm is not None:
            gradients = partial(self._with_shortened_rows, gradients)
        if not self._uses_tiles():
            return super().aggregate_at(gradients, *by_row, chunk=chunk)
        by_tile = [self.spread(value) if len(value) == self.network.rows else value for value in by_row]
        return self.aggregate_blocks(partial(gradients, self.clippable, *by_tile), chunk)

    def aggregate_blocks(self, gradients: GradientSource, chunk: int | None = None) -> Tensor:
        """Return ``aggregate`` of all the records, for a source with a row for each of ``blocks`` and each trial."""
        if self.mechanism is not None:
            return self.mechanism.release(gradients, chunk, by_tile=self.records.tiles is not None)
        return self._collect(weighted_sum(gradients, None, self._present_by_block().double(), chunk))

    def _with_shortened_rows(
        self, gradients: Callable[..., PerSampleGradients], part: PerRecord, *arguments: Any
    ) -> PerSampleGradients:
        """Return ``gradients(part, *arguments)`` times min(1, row_norm/‖x‖). The last argument is the index."""
        norms = self._clippable_at(part, arguments[-1]).design.norms
        rows_per_block = len(arguments[0]) // len(norms)
        factors = shortening(norms, self.row_norm or math.inf).repeat_interleave(rows_per_block, dim=0)
        return Scaled(gradients(part, *arguments), factors)

    @cached_property
    def _quadratic(self) -> tuple[Tensor, Tensor, Tensor]:
        """The terms G, b and c of least squares, f_k(w) = ½ wᵀGw − bᵀw + c."""
        extras = self.blocks.extras
        targets = (self.blocks.targets - extras.get(OFFSET, 0.0))[:, None]
        weighted_features = self.design.features.mT
        weighted_targets = targets
        if WEIGHT in extras:
            weighted_features = weighted_features * extras[WEIGHT][:, None]
            weighted_targets = targets * extras[WEIGHT][:, None]
        gram = self._collect(self.design.combine(weighted_features))
        linear = self._collect(self.design.combine(weighted_targets))
        return gram, linear, self._collect((weighted_targets * targets).sum(2)) / 2

    def values(self, points: Tensor) -> Tensor:
        if self._overrides_losses:
            return super().values(points)
        if not self._has_grams:
            return self.exact_values(points)
        gram, linear, constant = self._quadratic
        by_block = points.reshape(len(gram), -1, self.width)
        factors = torch.baddbmm(linear, by_block, gram, beta=-1, alpha=0.5)  # ½Gw − b
        return factors.mul_(by_block).sum(2).add_(constant).view(points.shape[:2])

    def exact_values(self, points: Tensor) -> Tensor:
        """Return ``values`` from the residuals, which keeps its digits where a fit is nearly exact."""
        return self._collect(self.blocks.loss_sums(self.spread(points), self._present_by_block()))

    def axis_differences(self, x: Tensor, step: float) -> Tensor | None:
        """Return the aggregate of each record's central differences along every axis, or None without a shortcut."""
        if self.loss.task == "multiclass" or self._overrides_losses:
            return None
        if self.mechanism is not None and not self.mechanism.rules.allows_axis_differences:
            return None

        def differences(part: PerRecord, at: Tensor, index: Tensor | None) -> PerSampleGradients:
            return self._clippable_at(part, index).axis_differences(at, step)

        chunk = None
        if isinstance(self.design, DenseDesign):
            chunk = max(_VALUES_AT_A_TIME // (self.network.agents * self.network.trials * self.size), _SMALLEST_CHUNK)
        return self.aggregate_at(differences, x, chunk=chunk)

    def gradient(self, x: Tensor) -> Tensor:
        if self.mechanism is not None or self.batch_size is not None or self._overrides_gradients:
            return super().gradient(x)
        if not self._has_grams:
            return self.full_gradient(x)
        gram, linear, _ = self._quadratic
        return torch.baddbmm(linear, x.reshape(len(gram), -1, self.width), gram, beta=-1).view(x.shape)

    def full_gradient(self, x: Tensor) -> Tensor:
        """Return ∇f_k on all the records. This and the methods below read the raw data, with no privacy."""
        return self._collect(self.blocks.gradient_sums(self.spread(x)))

    def hessian(self, x: Tensor) -> Tensor:
        """Return ∇²f_k, (rows, size, size)."""
        return self._collect(self.blocks.hessian_sums(self.spread(x)))

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Return the diagonal of ∇²f_k, (rows, size)."""
        return self._collect(self.blocks.diagonal_sums(self.spread(x)))

    def summed_hessian(self, point: Tensor, trial: int) -> Tensor:
        """Return Σ ∇²f_k over the local agents at one ``point``, (size, size), without a matrix for each."""
        return self.blocks.joined(self._blocks_of(trial)).hessian_sums(point[None])[0] * self.scale

    def _blocks_of(self, trial: int) -> slice:
        trials_have_own_data = not self.records.tiles and self.design.blocks > len(self.network.local)
        return slice(trial, None, self.network.trials) if trials_have_own_data else slice(None)

    def joined_records(self, trial: int = 0) -> Blocks:
        """Return the local agents' records of one trial as one block, in which the padding has the weight 0."""
        blocks = self.blocks.joined(self._blocks_of(trial))
        present = self._present_by_block()[:: self.network.trials].reshape(1, -1).double()
        return blocks.weighted(present * blocks.extras.get(WEIGHT, 1.0))

    def joined_extra(self, name: str) -> Tensor:
        """Return one of the records' extras in the layout of the first trial's ``joined_records``."""
        return self.records.extra_blocks[name][self._blocks_of(0)].reshape(1, -1)

    def curvature(self) -> float:
        """Estimate the largest Lipschitz constant of a local ∇f_k, by power iteration on the Gram matrices.

        A record counts more where its loss is more curved than the loss declares, as with a large weight.
        """
        excess = self._excess_curvatures()
        matrices = len(self.network.local) if self.records.tiles else self.design.blocks
        direction = torch.linspace(1, 2, self.width).to(self.weight).expand(matrices, 1, -1)
        for _ in range(_POWER_ITERATIONS):
            margins = self.design.margins(self.spread(torch.nn.functional.normalize(direction, dim=2)))
            if excess is not None:
                margins = margins * excess
            direction = self._collect(self.design.combine(margins))
        return float(direction.norm(dim=2).max()) * self.loss.curvature

    def _excess_curvatures(self) -> Tensor | None:
        """Return each record's curvature over the declared one, (blocks, 1, records), or None if that is a bound."""
        blocks = self.blocks
        weights = blocks.extras[WEIGHT][:, None] if WEIGHT in blocks.extras else None
        if not self.loss.smooth or (is_shipped_loss(self.loss) and not self.loss.has_log_link):
            return weights
        at_the_start = blocks.curvatures(self.weight[:1].expand(self.design.blocks, -1)) / self.loss.curvature
        if not self.loss.has_log_link:
            return at_the_start.clamp(min=1)
        at_a_perfect_fit = blocks.targets[:, None] * (1.0 if weights is None else weights)
        return torch.maximum(at_the_start, at_a_perfect_fit)
