"""The exact minimum of a quadratic plus an ℓ1 term, for a batch of such problems."""

import torch
from torch import Tensor

_DAMPING = 1e-11  # of the diagonal, so that collinear columns leave a matrix that factors
_SLACK = 1 + 1e-10  # a gradient must exceed l1 by more than rounding does
_ENTERING = 0.3  # a zero is freed if it violates optimality by this share of the worst violation
_BASE_ITERATIONS = 50  # with the next, a limit that only cycling reaches
_ITERATIONS_PER_COORDINATE = 5
_CANDIDATES = 8  # the step lengths that are tried when a coordinate would change its sign
_SHORTEST_LENGTH = 1e-12  # keeps the candidates apart when the first zero is at the start
_NEVER = 2.0  # a length beyond the whole step
_SIZE_STEP = 32  # factorised blocks are rounded up to a multiple of this, so that rows share a batched call


class Quadratic:
    """Minimises gᵀd + ½ dᵀHd + Σ l1·|start + d| over the step d, with ``hessians`` H of shape (rows, size, size).

    It is an active-set method. Given the signs, one solve finds the minimum. A coordinate that would change its sign
    stops at zero, and a zero whose gradient exceeds l1 is freed. The Cholesky factors are kept while the zeros stay, so
    a start with the right signs costs three products.
    """

    def __init__(self, hessians: Tensor, l1: float | Tensor = 0.0) -> None:
        diagonal = hessians.diagonal(dim1=1, dim2=2)
        self.hessians = hessians + torch.diag_embed((diagonal * _DAMPING).where(diagonal > 0, 1.0))
        self._l1 = l1.to(hessians) if isinstance(l1, Tensor) else hessians.new_tensor(l1)
        self._unpenalised = (self._l1 == 0).expand(diagonal.shape)
        self._is_smooth = bool(self._unpenalised.all())
        self._factored_for: Tensor | None = None  # the free coordinates to which the factors belong
        self._factors = torch.empty_like(hessians)

    def minimise(self, start: Tensor, gradient: Tensor) -> Tensor:
        """Return start + d at the minimum, (rows, size), given the quadratic's ``gradient`` g at ``start``."""
        if self._is_smooth:
            return start - self._solve(gradient, self._unpenalised)
        x = start
        gradient_at_x = gradient
        signs = start.sign().masked_fill_(self._unpenalised, 0.0)
        for _ in range(_BASE_ITERATIONS + _ITERATIONS_PER_COORDINATE * start.shape[1]):
            free = self._unpenalised | (signs != 0)
            target = x - self._solve(torch.addcmul(gradient_at_x, signs, self._l1), free)
            crossing = target * signs < 0
            is_blocked = bool(crossing.any())
            if is_blocked:
                target = self._line_search(x, gradient_at_x + signs * self._l1, target - x, crossing)
                signs = signs.masked_fill(crossing & (target == 0), 0.0)
            x = target
            gradient_at_x = gradient + self.times(x - start)

            violations = (gradient_at_x.abs() - self._l1 * _SLACK).masked_fill_(free, 0.0)
            if not is_blocked and not violations.max() > 0:
                break
            entering = self._worst(violations) & ~crossing.any(1, keepdim=True)
            signs = signs.where(~entering, -gradient_at_x.sign())
        return x

    def times(self, step: Tensor) -> Tensor:
        """Return H · step for each row."""
        return torch.bmm(step[:, None], self.hessians)[:, 0]

    def decrease(self, start: Tensor, gradient: Tensor, end: Tensor) -> Tensor:
        """Return by how much the objective falls from ``start`` to ``end``, (rows,)."""
        step = end - start
        return -(step * (gradient + self.times(step) / 2) + self._l1 * (end.abs() - start.abs())).sum(1)

    def _worst(self, violations: Tensor) -> Tensor:
        """Return a mask of the zeros that violate optimality most, whatever the scales of their columns."""
        scaled = violations * self.hessians.diagonal(dim1=1, dim2=2).rsqrt()
        return (scaled > 0) & (scaled >= _ENTERING * scaled.amax(1, keepdim=True))

    def _line_search(self, x: Tensor, gradient: Tensor, step: Tensor, crossing: Tensor) -> Tensor:
        """Return the best of a few points from the first zero to the whole step, with crossed coordinates held at 0."""
        lengths_to_zero = (-x / step).where(crossing, _NEVER)
        shortest = lengths_to_zero.amin(1, keepdim=True).clamp(max=1)
        lengths = shortest.clamp(min=_SHORTEST_LENGTH) ** torch.linspace(1, 0, _CANDIDATES).to(x)
        lengths[:, :1] = shortest
        keeps_its_sign = lengths[..., None] < lengths_to_zero[:, None]
        moves = (lengths[..., None] * step[:, None]).where(keeps_its_sign, -x[:, None])
        changes = (moves * (gradient[:, None] + torch.bmm(moves, self.hessians) / 2)).sum(2)
        return x + moves[torch.arange(len(x)), changes.argmin(1)]

    def _solve(self, right_side: Tensor, free: Tensor) -> Tensor:
        """Return H⁻¹ ``right_side`` on the ``free`` coordinates, and 0 on the others."""
        if self._factored_for is None:
            self._factors = _inverse_factors(self.hessians, free)
        elif not torch.equal(free, self._factored_for):
            changed = (free != self._factored_for).any(1)
            self._factors[changed] = _inverse_factors(self.hessians[changed], free[changed])
        self._factored_for = free
        return torch.bmm(torch.bmm(right_side[:, None], self._factors.mT), self._factors)[:, 0]


def _inverse_factors(hessians: Tensor, free: Tensor) -> Tensor:
    """Return L⁻¹, where LLᵀ is the matrix on the ``free`` coordinates.

    A sparse solution needs only a small block. A row's result does not depend on the other rows.
    """
    size = hessians.shape[1]
    block_sizes = ((free.sum(1) // _SIZE_STEP + 1) * _SIZE_STEP).clamp(max=size)
    if (block_sizes == size).all():
        return _masked_inverse_factors(hessians, free)
    factors = torch.zeros_like(hessians)
    free_first = free.argsort(dim=1, descending=True, stable=True)
    for block_size in block_sizes.unique().tolist():
        rows = (block_sizes == block_size).nonzero()
        if block_size < size:
            places = free_first[rows[:, 0], :block_size]
        else:
            places = torch.arange(size).to(rows).expand(len(rows), -1)
        block = (rows[:, None], places[:, :, None], places[:, None])
        factors[block] = _masked_inverse_factors(hessians[block], free[rows, places])
    return factors


def _masked_inverse_factors(hessians: Tensor, free: Tensor) -> Tensor:
    """Return ``_inverse_factors`` from the whole matrices, with the identity in place of the fixed coordinates."""
    identity = torch.eye(hessians.shape[1]).to(hessians)
    both_free = free[:, None] & free[:, :, None]
    lower = torch.linalg.cholesky_ex(hessians.where(both_free, identity)).L
    inverse = torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False)
    return inverse.mul_(both_free).contiguous()
