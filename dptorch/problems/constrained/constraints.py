"""Constraints g(x) ≤ 0 that couple the agents, with the Lipschitz constants that calibrate their noise."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from torch import Tensor

from dptorch.errors import InputError

_SAMPLES = 512  # the points at which a user's Lipschitz constants are tested
_STEP_DECADES = 4  # the test's steps range over so many powers of ten, up to half the box
_VALUE_ROUNDING = 1e-12  # the relative error of an entry that is not held against a constant
_BOUND_SLACK = 1 + 1e-9  # an exact constant must pass, although the difference quotient is rounded


def _double(values: ArrayLike) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


class Constraints:
    """A function g on the public box ``lower`` ≤ x ≤ ``upper``, where x joins the agents' states.

    Its entries are the ``count`` values of g, followed by its Jacobian row by row. ``slopes`` has their Lipschitz
    constants, and ``assumptions`` list what those take on trust.

    Args:
        sizes: The size of each agent's state.
        lower: The lower bounds of the public box.
        upper: Its upper bounds.
    """

    count: int
    assumptions: Sequence[str] = ()

    def __init__(self, sizes: Sequence[int], lower: ArrayLike, upper: ArrayLike) -> None:
        self.sizes = list(sizes)
        self.dimension = sum(sizes)
        self.lower = _double(lower).expand(self.dimension)
        self.upper = _double(upper).expand(self.dimension)
        if not ((self.lower <= self.upper) & (self.upper - self.lower).isfinite()).all():
            raise InputError("The constraints' box is empty or unbounded: it needs finite lower <= upper.")

    def entries(self, x: Tensor) -> Tensor:
        """Return g and its Jacobian, from (trials, dimension) to (trials, count + count × dimension)."""
        raise NotImplementedError

    def values(self, x: Tensor) -> Tensor:
        """Return g at one joint state."""
        return self.entries(x[None])[0, : self.count]

    @cached_property
    def slopes(self) -> Tensor:
        """The Lipschitz constants by coordinate: ``slopes[e, d]`` bounds |∂ entry e / ∂ x_d| on the box."""
        raise NotImplementedError


class QuadraticConstraints(Constraints):
    """The constraints g_j(x) = ½ xᵀQ_j x + a_jᵀx + b_j ≤ 0, whose Lipschitz constants are computed exactly.

    Args:
        linear: The vectors a_j, as rows.
        constant: The numbers b_j.
        quadratic: The matrices Q_j, if there are any.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        lower: ArrayLike,
        upper: ArrayLike,
        linear: ArrayLike,
        constant: ArrayLike,
        quadratic: ArrayLike | None = None,
    ) -> None:
        super().__init__(sizes, lower, upper)
        self.linear = torch.atleast_2d(_double(linear))
        self.constant = _double(constant).reshape(-1)
        self.count = len(self.constant)
        shape = (self.count, self.dimension, self.dimension)
        matrices = torch.zeros(shape, dtype=torch.float64) if quadratic is None else _double(quadratic)
        if self.linear.shape != shape[:2] or matrices.shape != shape:
            raise InputError(f"For these sizes and constants, linear must be {shape[:2]} and quadratic {shape}.")
        self.quadratic = (matrices + matrices.mT) / 2

    def entries(self, x: Tensor) -> Tensor:
        linear = self.linear.to(x)
        jacobian = (x @ self.quadratic.to(x).flatten(0, 1).T).view(len(x), *linear.shape) + linear
        values = ((jacobian + linear) * x[:, None]).sum(2) / 2 + self.constant.to(x)  # ½(Qx + 2a)ᵀx + b
        return torch.cat([values, jacobian.flatten(1)], dim=1)

    @cached_property
    def slopes(self) -> Tensor:
        centre = (self.upper + self.lower) / 2
        half_width = (self.upper - self.lower) / 2
        of_values = (self.quadratic @ centre + self.linear).abs() + self.quadratic.abs() @ half_width
        of_jacobian = self.quadratic.abs().flatten(0, 1)
        return torch.cat([of_values, of_jacobian])


class PolynomialConstraints(Constraints):
    """The separable constraints g_j(x) = Σ_d Σ_p ``coefficients[j, d, p]`` x_d^p ≤ 0."""

    def __init__(self, sizes: Sequence[int], lower: ArrayLike, upper: ArrayLike, coefficients: ArrayLike) -> None:
        super().__init__(sizes, lower, upper)
        self.coefficients = _double(coefficients)
        self.count, dimension, terms = self.coefficients.shape
        self._powers = torch.arange(terms, dtype=torch.float64)
        derivatives = (self.coefficients * self._powers).roll(-1, dims=2)
        jacobian = torch.einsum("jdp,de->jdep", derivatives, torch.eye(dimension).double()).flatten(0, 1)
        # Every entry is linear in the monomials x_d^p, so one product with this matrix gives them all.
        self._map = torch.cat([self.coefficients, jacobian]).flatten(1).T.contiguous()

    def entries(self, x: Tensor) -> Tensor:
        monomials = x[..., None].pow(self._powers.to(x)).flatten(1)
        return monomials @ self._map.to(x)

    @cached_property
    def slopes(self) -> Tensor:
        polynomials = self._map.T.reshape(-1, self.dimension, len(self._powers)).numpy()
        bounds = np.zeros(polynomials.shape[:2])
        for entry, axis in np.argwhere(polynomials.any(axis=2)):
            interval = float(self.lower[axis]), float(self.upper[axis])
            bounds[entry, axis] = _lipschitz_constant(Polynomial(polynomials[entry, axis]), *interval)
        return _double(bounds)


def _lipschitz_constant(polynomial: Polynomial, low: float, high: float) -> float:
    """Return the largest |p′| on an interval, which lies at one of its ends or at a root of p″."""
    derivative = polynomial.deriv()
    candidates = np.clip([low, high, *derivative.deriv().roots().real], low, high)
    return float(np.abs(derivative(candidates)).max())


class FunctionConstraints(Constraints):
    """Constraints from any torch function, with their Jacobian from autograd.

    Sampling can refute the Lipschitz constants but not prove them, so the guarantee is conditional.

    Args:
        function: From the joint state to the constraints' values.
        lipschitz: For a private run, a bound on |∂g_j/∂x_d| on the box: one number, or with the leading axes of (j, d).
        jacobian_lipschitz: The same for |∂²g_j/∂x_d∂x_e|, by (j, d, e).
    """

    assumptions = ("the given Lipschitz constants hold on the whole box",)

    def __init__(
        self,
        sizes: Sequence[int],
        lower: ArrayLike,
        upper: ArrayLike,
        function: Callable[[Tensor], Tensor | list[Tensor] | tuple[Tensor, ...]],
        lipschitz: ArrayLike | None = None,
        jacobian_lipschitz: ArrayLike | None = None,
    ) -> None:
        super().__init__(sizes, lower, upper)
        self.function = function
        self._given = (lipschitz, jacobian_lipschitz)
        self.count = len(self.values((self.lower + self.upper) / 2))

    def values(self, x: Tensor) -> Tensor:
        result = self.function(x)
        if isinstance(result, list | tuple):
            result = torch.stack(result)
        return result.reshape(-1)

    def entries(self, x: Tensor) -> Tensor:
        # One copy of each point for each constraint gives every row of the Jacobian in one backward pass.
        with torch.enable_grad():
            copies = x.detach().repeat_interleave(self.count, dim=0).requires_grad_()
            values = torch.vmap(self.values)(copies).view(len(x), self.count, -1).diagonal(dim1=1, dim2=2)
            (jacobian,) = torch.autograd.grad(values.sum(), copies)
        return torch.cat([values.detach(), jacobian.reshape(len(x), -1)], dim=1)

    @cached_property
    def slopes(self) -> Tensor:
        lipschitz, jacobian_lipschitz = self._given
        if lipschitz is None or jacobian_lipschitz is None:
            raise InputError("A private run needs lipschitz and jacobian_lipschitz for these constraints.")
        of_values = _expanded_bound(lipschitz, (self.count, self.dimension))
        of_jacobian = _expanded_bound(jacobian_lipschitz, (self.count, self.dimension, self.dimension))
        bounds = torch.cat([of_values, of_jacobian.flatten(0, 1)])
        self._check_by_sampling(bounds)
        return bounds

    def _check_by_sampling(self, bounds: Tensor) -> None:
        """Raise an error if a difference quotient along an axis exceeds its bound.

        The steps are short and long, and half of them start at a corner of the box.
        """
        generator = torch.Generator().manual_seed(0)
        widths = self.upper - self.lower
        positions = torch.rand(_SAMPLES, self.dimension, generator=generator, dtype=torch.float64)
        positions[::2] = positions[::2].round()
        lengths = 10 ** (-_STEP_DECADES * torch.rand(_SAMPLES, generator=generator, dtype=torch.float64)) / 2
        points = self.lower + positions * widths
        at_points = self.entries(points)
        for axis in widths.nonzero()[:, 0].tolist():
            steps = lengths * widths[axis]
            moved = points.clone()
            moved[:, axis] += steps.where(positions[:, axis] < 0.5, -steps)  # towards the middle, to stay in the box
            changes = (self.entries(moved) - at_points).abs() - _VALUE_ROUNDING * (1 + at_points.abs())
            steepest = (changes / steps[:, None]).nan_to_num(nan=torch.inf).amax(0)
            is_refuted = steepest > bounds[:, axis] * _BOUND_SLACK
            if is_refuted.any():
                entry = int((steepest - bounds[:, axis]).where(is_refuted, 0).argmax())
                raise self._too_small(entry, axis, float(bounds[entry, axis]), float(steepest[entry]))

    def _too_small(self, entry: int, axis: int, given: float, found: float) -> InputError:
        """Return the error for a Lipschitz constant that sampling has refuted."""
        is_a_value = entry < self.count
        argument = "lipschitz" if is_a_value else "jacobian_lipschitz"
        constraint = entry if is_a_value else (entry - self.count) // self.dimension
        return InputError(
            f"{argument} is too small for constraint {constraint}: it gives {given:.6g} along coordinate {axis}, and "
            f"a slope of {found:.6g} was found in the box. Raise it."
        )


def _expanded_bound(given: ArrayLike, shape: tuple[int, ...]) -> Tensor:
    """Repeat a user's Lipschitz constants along the trailing axes of ``shape`` that they leave out."""
    bound = _double(given)
    if bound.shape != shape[: bound.dim()] or not (bound >= 0).all():
        raise InputError(f"A Lipschitz bound must be at least 0, with the leading axes of {shape}.")
    missing_axes = (1,) * (len(shape) - bound.dim())
    return bound.view(*bound.shape, *missing_axes).expand(shape)
