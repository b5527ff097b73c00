"""Linear models: lasso, ridge, elastic net, logistic regression and their non-smooth relatives."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from dptorch.data.ragged_batches import Tiles
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.privacy.per_sample_clipping import GradientSource, PerSampleGradients, Scaled, shortening
from dptorch.problems.linear.blocks import Blocks, OuterProducts
from dptorch.problems.linear.design import DenseDesign, Design, SparseDesign
from dptorch.problems.losses import LossLike, inspection, is_shipped_loss, resolve_loss
from dptorch.problems.objective import Objective, PerRecord, weighted_sum

_VALUES_AT_A_TIME = 1 << 19


class LinearObjective(Objective):
    """scikit-learn's objective: mean loss + l1‖w‖₁ + (l2/2)‖w‖², with the intercept unpenalised.

    ``weight`` is (rows, size) in float64 and starts at zero: each output's coefficients in feature order, followed by
    its intercept.

    Args:
        loss: ``squared`` (halved), ``absolute``, ``logistic``, ``hinge`` or ``multinomial``. Binary targets are 0 and
            1, or −1 and 1.
        intercept: Whether to fit one.
        classes: For the multinomial loss, the public number of classes. Its targets count from 0.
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
    ) -> None:
        network = records.network
        self.loss = resolve_loss(loss)
        self.loss_name = self.loss.name
        if (self.loss.task == "multiclass") != (classes is not None):
            raise InputError("Give classes, the public number of classes, with the multinomial loss alone.")
        features, targets = records.blocks
        if records.source or targets.dim() != 2 or features.ndim != 3 - sp.issparse(features):
            raise InputError("A linear model needs one row of features and one target for each record.")
        self.outputs, self.width = classes or 1, features.shape[-1] + intercept
        self.weight = torch.zeros(network.rows, self.outputs * self.width).to(network.device, torch.float64)
        super().__init__(records, [self.weight], l1, l2, batch_size, seed)
        if intercept:
            penalised = (torch.arange(self.size) % self.width < self.width - 1).to(self.weight)
            self.l1, self.l2 = (penalised * value if value else 0.0 for value in (l1, l2))
        self.intercept, self.design = intercept, self._design(intercept)
        self.blocks = Blocks(self.design, self._checked_targets(targets.double()), self.loss, self.outputs)
        self.is_quadratic = inspection.is_least_squares(self.loss, network.device)
        longest = records.counts.mean() if records.tiles else records.length
        self._has_grams = self.is_quadratic and isinstance(self.design, DenseDesign) and self.width <= longest

    def replay_conditions(self) -> dict[str, object]:
        return super().replay_conditions() | {"loss": self.loss_name, "row_norm": self.row_norm} | self.modes()

    def modes(self) -> dict[str, object]:
        if is_shipped_loss(self.loss):
            return {}
        return {"the loss's parameters": inspection.parameter_digest(self.loss)}

    def require_separable(self) -> None:
        if not is_shipped_loss(self.loss):
            inspection.require_elementwise(self.loss, self.outputs, self.network.device)

    def shorten_rows(self, norm: float | None) -> None:
        """From now on, multiply each record's gradient by min(1, norm/‖x‖)."""
        self.row_norm = norm

    def _design(self, intercept: bool) -> Design:
        (features, targets), tiles = self.records.blocks, self.records.tiles
        blocks = len(targets)
        filled = tiles.filled if tiles else self.present()[:: self.network.rows // blocks]
        ones = filled[..., None].double() if intercept else None
        if sp.issparse(features):
            if ones is not None:
                features = sp.hstack([features, sp.csr_array(ones.view(-1, 1).cpu().numpy())])
            return SparseDesign(features, blocks, self.network.device)
        return DenseDesign(features.double() if ones is None else torch.cat([features.double(), ones], dim=2))

    def _checked_targets(self, targets: Tensor) -> Tensor:
        if self.loss.task == "regression":
            return targets
        binary = self.loss.task == "binary"
        lowest, highest = (-1, 1) if binary else (0, self.outputs - 1)
        wrong = targets.isfinite() & ((targets < lowest) | (targets > highest) | (targets.frac() != 0))
        if wrong.any():
            allowed = "0 and 1, or -1 and 1" if binary else f"whole numbers from 0 to {highest}"
            raise InputError(f"This loss needs targets that are {allowed}, but one is {targets[wrong][0]:g}.")
        return targets.clamp(min=0).where(targets.isfinite(), torch.nan)

    @property
    def tiles(self) -> Tiles | None:
        return None if self.mechanism is not None and self.mechanism.tiles is None else self.records.tiles

    def spread(self, by_agent: Tensor) -> Tensor:
        return self.records.tiles.spread(by_agent) if self.records.tiles else by_agent

    def _collect(self, by_block: Tensor) -> Tensor:
        """From sums over the blocks' records to terms of f_k."""
        return (self.records.tiles.collect(by_block) if self.records.tiles else by_block).mul_(self.scale)

    def _by_agent(self, blocks: Blocks, index: Tensor | None) -> Blocks:
        if index is None and not self.records.tiles:
            return blocks
        if index is None:
            index = torch.arange(self.records.length, device=self.network.device).expand(self.network.rows, -1)
        return blocks.select(*self.records.locate(index))

    @property
    def clippable(self) -> Blocks:
        return self.blocks if self.mechanism is None else self.blocks.finite

    def predictions(self, x: Tensor) -> Tensor:
        """The margins of each row's own records: (rows, records, outputs)."""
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
            gradients = partial(self._shortened, gradients)
        tiles = self.tiles
        if tiles is None or (self.mechanism is None and self.batch_size is not None):
            return super().aggregate_at(gradients, *by_row, chunk=chunk)
        spread = (tiles.spread(value) if len(value) == self.network.rows else value for value in by_row)
        return self.aggregate_blocks(partial(gradients, self.clippable, *spread), chunk)

    def aggregate_blocks(self, gradients: GradientSource, chunk: int | None = None) -> Tensor:
        """``aggregate`` of all the records, for a source with a row for each of ``blocks`` and each trial."""
        tiles = self.records.tiles
        if self.mechanism is not None:
            return self.mechanism.release(gradients, chunk, by_tile=tiles is not None)
        return self._collect(weighted_sum(gradients, None, (tiles or self).present().double(), chunk))

    def _shortened(
        self, gradients: Callable[..., PerSampleGradients], part: PerRecord, *given: Any
    ) -> PerSampleGradients:
        index, rows = given[-1], len(given[0])
        if part is self:
            norms = self._by_agent(self.clippable, index).design.norms
        else:
            norms = self.clippable.at(index).design.norms
        factors = shortening(norms, self.row_norm or math.inf).repeat_interleave(rows // len(norms), dim=0)
        return Scaled(gradients(part, *given), factors)

    @cached_property
    def _quadratic(self) -> tuple[Tensor, Tensor, Tensor]:
        """G, b and c of f_k(w) = ½ wᵀGw − bᵀw + c."""
        design, targets = self.design, self.blocks.targets[:, None]
        gram, linear = self._collect(design.combine(design.features.mT)), self._collect(design.combine(targets))
        return gram, linear, self._collect(targets.square().sum(2)) / 2

    def values(self, points: Tensor) -> Tensor:
        if self._has_grams:
            gram, linear, constant = self._quadratic
            stacked = points.reshape(len(gram), -1, self.width)
            slopes = torch.baddbmm(linear, stacked, gram, beta=-1, alpha=0.5)
            return slopes.mul_(stacked).sum(2).add_(constant).view(points.shape[:2])
        return self.exact_values(points)

    def exact_values(self, points: Tensor) -> Tensor:
        """``values`` from the residuals, which keeps its digits where a fit is nearly exact."""
        return self._collect(self.blocks.loss_sums(self.spread(points), (self.records.tiles or self).present()))

    def axis_differences(self, x: Tensor, step: float) -> Tensor | None:
        """The aggregate of each record's central differences along every axis. None if this has no short way."""
        is_earlier = self.mechanism is not None and self.mechanism.edition == 1
        if self.outputs > 1 or type(self) is not LinearObjective or is_earlier:
            return None

        def differences(part: PerRecord, at: Tensor, index: Tensor | None) -> PerSampleGradients:
            blocks = self._by_agent(self.clippable, index) if part is self else self.clippable.at(index)
            return blocks.axis_differences(at, step)

        is_dense = isinstance(self.design, DenseDesign)
        chunk = max(_VALUES_AT_A_TIME // (self.network.agents * self.network.trials * self.size), 8)
        return self.aggregate_at(differences, x, chunk=chunk if is_dense else None)

    def gradient(self, x: Tensor) -> Tensor:
        if self.mechanism is not None or self.batch_size is not None:
            return super().gradient(x)
        if self._has_grams:
            gram, linear, _ = self._quadratic
            return torch.baddbmm(linear, x.reshape(len(gram), -1, self.width), gram, beta=-1).view(x.shape)
        return self.full_gradient(x)

    def full_gradient(self, x: Tensor) -> Tensor:
        """∇f_k on all the records. This and the methods below read the raw data, with no privacy."""
        return self._collect(self.blocks.gradient_sums(self.spread(x)))

    def hessian(self, x: Tensor) -> Tensor:
        """∇²f_k, (rows, size, size)."""
        return self._collect(self.blocks.hessian_sums(self.spread(x)))

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        return self._collect(self.blocks.diagonal_sums(self.spread(x)))

    def summed_hessian(self, point: Tensor, trial: int) -> Tensor:
        """Σ ∇²f_k over the local agents at one ``point``, (size, size), without a matrix for each."""
        has_own_data = not self.records.tiles and self.design.blocks > len(self.network.local)
        blocks = slice(trial, None, self.network.trials) if has_own_data else slice(None)
        return self.blocks.joined(blocks).hessian_sums(point[None])[0] * self.scale

    def curvature(self) -> float:
        """About the largest Lipschitz constant of a local ∇f_k."""
        design, holders = self.design, len(self.network.local) if self.records.tiles else self.design.blocks
        direction = torch.linspace(1, 2, self.width).to(self.weight).expand(holders, 1, -1)
        for _ in range(20):
            unit = self.spread(torch.nn.functional.normalize(direction, dim=2))
            direction = self._collect(design.combine(design.margins(unit)))
        return float(direction.norm(dim=2).max()) * self.loss.curvature
