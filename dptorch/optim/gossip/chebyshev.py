"""Chebyshev's polynomial accelerates gossip: K exchanges give T_K(M)V/T_K(c), in place of W^K V.

With every eigenvalue of W but the 1 in [a, b], M = (2W − (a + b)I)/(b − a) and c = (2 − a − b)/(b − a).

Reference: Scaman, Bach, Bubeck, Lee and Massoulié, "Optimal Algorithms for Smooth and Strongly Convex Distributed
Optimization in Networks", 2017.
"""

from collections.abc import Callable

from torch import Tensor

from dptorch.comm.topology import Topology
from dptorch.optim.base.spectrum import eigenvalue_interval


def chebyshev_mix(
    mix: Callable[[list[Tensor]], list[Tensor]], values: list[Tensor], topology: Topology, steps: int
) -> list[Tensor]:
    """Return ``values`` after ``steps`` accelerated exchanges, where ``mix`` multiplies each of them by W.

    The three-term recurrence is divided through by T_t(c), so that it cannot overflow.
    """
    middle, spread = eigenvalue_interval(topology)
    weight = 1.0
    previous = values
    for step in range(steps):
        shifted = [(mixed - middle * value) / (1 - middle) for mixed, value in zip(mix(values), values, strict=True)]
        if step > 0:
            divisor = 2 if step == 1 else 4  # T_1 = c·T_0 lacks the factor 2 of the later terms
            weight = 1 / (1 - spread**2 * weight / divisor)
        following = [old.lerp(new, weight) for old, new in zip(previous, shifted, strict=True)]
        previous = values
        values = following
    return values
