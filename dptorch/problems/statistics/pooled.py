"""A linear model's loss on the records of all the ranks, with a solver that exchanges only sums."""

from functools import cached_property

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.data.dataset import WEIGHT
from dptorch.problems.linear.blocks import Blocks
from dptorch.problems.linear.objective import LinearObjective
from dptorch.problems.linear.quadratic import Quadratic

_MOST_STEPS = 60
_STEPS_FOR_A_HESSIAN = 3  # a Hessian is reused for up to this many steps
_MOST_HALVINGS = 60
_ARMIJO_SHARE = 1e-4  # of the predicted decrease, which a step must achieve
_ROUNDING = 1e-13  # a relative rise of the objective that is put down to rounding
_FULL_PRECISION = 1e-20  # the relative decrease below which a step changes no digit that matters


class PooledLoss:
    """The weighted mean loss over the records of all the ranks. Every rank calls these methods together.

    Points are flat models, (size,).

    Args:
        records: This rank's records as one block, with weights.
        network: The network whose ranks hold the others.
    """

    def __init__(self, records: Blocks, network: Network) -> None:
        self.records = records
        self.network = network
        self.weights = records.extras[WEIGHT]

    @classmethod
    def of(cls, objective: LinearObjective) -> "PooledLoss":
        """Return the pooled loss of an objective's first trial."""
        return cls(objective.joined_records(), objective.network)

    def on(self, is_used: Tensor) -> "PooledLoss":
        """Return the pooled loss of the records that this mask marks, (1, records)."""
        return PooledLoss(self.records.weighted(self.weights * is_used), self.network)

    def total(self, values: Tensor) -> float:
        """Return the sum of the entries of every rank's ``values``."""
        return float(self.network.sum_over_ranks(values.double().sum()[None]))

    @cached_property
    def total_weight(self) -> float:
        return self.total(self.weights)

    def value(self, point: Tensor) -> float:
        return self.total(self.records.record_losses(point[None, None])) / self.total_weight

    def gradient(self, point: Tensor) -> Tensor:
        return self.network.sum_over_ranks(self.records.gradient_sums(point[None])[0]) / self.total_weight

    def hessian(self, point: Tensor, coordinates: Tensor | None = None) -> Tensor:
        """Return the Hessian, or its block for these ``coordinates``, for which only their columns are read."""
        return self.outer_mean(self.records.second_derivatives(point[None]), coordinates)

    def outer_mean(self, matrices: Tensor, coordinates: Tensor | None = None) -> Tensor:
        """Return Σ matrix ⊗ xxᵀ over all the ranks' records, divided by the total weight.

        ``matrices`` has an (outputs, outputs) matrix for each record, in the shape of ``Blocks.second_derivatives``.
        With ``coordinates``, which must be sorted, only their block is computed.
        """
        records = self.records
        width = records.design.width
        if coordinates is None or len(coordinates) == records.outputs * width:
            sums = records.outer_sums(matrices)[0]
        else:  # coordinate j is column j mod width of output j // width
            columns, place_of_the_column = (coordinates % width).unique(return_inverse=True)
            places = coordinates // width * len(columns) + place_of_the_column
            narrow = Blocks(records.design.columns(columns), records.targets, records.loss, records.outputs, {})
            sums = narrow.outer_sums(matrices)[0][places][:, places]
        return self.network.sum_over_ranks(sums.contiguous()) / self.total_weight

    def minimise(
        self,
        start: Tensor,
        l1: float | Tensor = 0.0,
        l2: float | Tensor = 0.0,
        free: Tensor | None = None,
        tolerance: float = _FULL_PRECISION,
    ) -> Tensor:
        """Return the penalised optimum, by proximal Newton steps on the coordinates that are not held at zero.

        Args:
            start: The first point.
            l1: The weight of the ℓ1 term, for all coordinates or for each.
            l2: The same for the ℓ2 term.
            free: A mask of the coordinates that may move. By default all do.
            tolerance: It stops after a step that promises less than this share of the objective.
        """
        zero = torch.zeros_like(start)
        l1 = zero + l1
        l2 = zero + l2
        point = start
        value = self._objective(point, l1, l2)
        coordinates = None
        for count in range(_MOST_STEPS):
            gradient = self.gradient(point) + l2 * point
            may_move = (point != 0) | (gradient.abs() > l1) | (l1 == 0)
            working_set = (may_move if free is None else may_move & free).nonzero()[:, 0]
            if not len(working_set):
                break
            if (
                count % _STEPS_FOR_A_HESSIAN == 0
                or coordinates is None
                or not torch.isin(working_set, coordinates).all()
            ):
                coordinates = working_set
                hessian = self.hessian(point, coordinates) + torch.diag(l2[coordinates])
                model = Quadratic(hessian[None], l1[coordinates])
            step, decrease = self._step(model, point, gradient, coordinates)
            if not decrease > tolerance * abs(value):
                return point + step.nan_to_num(0.0, 0.0, 0.0)
            for _ in range(_MOST_HALVINGS):
                reached = self._objective(point + step, l1, l2)
                if reached <= value + _ROUNDING * abs(value) - _ARMIJO_SHARE * decrease:
                    break
                step = step / 2
                decrease /= 2
            else:
                break
            point = point + step
            value = reached
        return point

    def _objective(self, point: Tensor, l1: Tensor, l2: Tensor) -> float:
        return self.value(point) + float(self._of_rank_0((l1 * point.abs() + l2 * point.square() / 2).sum()[None]))

    def _step(self, model: Quadratic, point: Tensor, gradient: Tensor, coordinates: Tensor) -> tuple[Tensor, float]:
        """Return the step to the minimum of the quadratic ``model``, and the decrease that it promises."""
        start = point[coordinates][None]
        slope = gradient[coordinates][None]
        end = model.minimise(start, slope)
        step = torch.zeros_like(point).index_copy_(0, coordinates, (end - start)[0])
        both = self._of_rank_0(torch.cat([step, model.decrease(start, slope, end)]))
        return both[:-1], float(both[-1])

    def _of_rank_0(self, values: Tensor) -> Tensor:
        """Return rank 0's values. Hosts may round differently, and must all take the same branches."""
        return self.network.sum_over_ranks(values if self.network.rank == 0 else torch.zeros_like(values))
