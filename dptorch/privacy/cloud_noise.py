"""This module decides how much noise the cloud adds to each entry of the constraints g and of their Jacobian.

The entries are those of g, followed by the Jacobian's, row by row. ``slopes[e, d]`` bounds |∂ entry e / ∂ x_d|, and
``sizes`` gives the dimension of each agent's state. Entry e gets noise of scale multiplier × K_e × B, where K_e is a
Lipschitz constant and B is the distance between adjacent trajectories. ``kind`` is ``gaussian`` or ``laplace``.

The papers treat g, and each agent's block ∂g/∂x_i, as separate streams. See Hale and Egerstedt, "Differentially
Private Cloud-Based Multi-Agent Optimization with Constraints", 2015.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dptorch.errors import InputError, require_positive
from dptorch.privacy.accounting.calibration import calibrate, kappa
from dptorch.privacy.coordinator_mechanisms import joint_lipschitz_constant, norm_order

_ROUNDING_MARGIN = 1 + 1e-10  # so that rounding cannot overspend the budget


def stream_constants(kind: str, slopes: Tensor, sizes: Sequence[int], given: Sequence[float] | None) -> Tensor:
    """Return each entry's K_e as the papers set it: one Lipschitz constant for g, and one for each agent's ∂g/∂x_i.

    These constants are the ``given`` ones, or else they are computed from ``slopes``.
    """
    constraints = len(slopes) // (1 + sum(sizes))
    stream_of_entry = _stream_of_each_entry(constraints, sizes)
    streams = len(sizes) + 1
    if given is None:
        by_stream = (slopes[stream_of_entry == stream] for stream in range(streams))
        given = [float(torch.linalg.matrix_norm(bounds, norm_order(kind))) for bounds in by_stream]
    if len(given) != streams:
        raise InputError(f"Give {streams} constants: one for g, and then one for each agent.")
    return torch.tensor(given, dtype=torch.float64)[stream_of_entry]


def _stream_of_each_entry(constraints: int, sizes: Sequence[int]) -> Tensor:
    """Return 0 for the entries of g, and i + 1 for those of ∂g/∂x_i."""
    jacobian_row = torch.arange(1, len(sizes) + 1).repeat_interleave(torch.tensor(sizes))
    return torch.cat([jacobian_row.new_zeros(constraints), jacobian_row.repeat(constraints)])


def entry_constants(kind: str, slopes: Tensor, sizes: Sequence[int]) -> Tensor:
    """Return each entry's own Lipschitz constant K_e in the state of any one agent. A constant entry gets 0."""
    blocks = slopes.split(list(sizes), dim=1)
    return torch.stack([_dual_norms(kind, block) for block in blocks]).amax(0)


def _dual_norms(kind: str, rows: Tensor) -> Tensor:
    """Return the ℓ∞ norm of each row of bounds for Laplace noise, and the ℓ2 norm for Gaussian noise."""
    return rows.amax(1) if kind == "laplace" else rows.norm(dim=1)


def per_stream_multiplier(kind: str, epsilon: float, delta: float) -> float:
    """Return the papers' noise for each unit of K·B. Their ε is for one stream, and not for all together."""
    require_positive(epsilon=epsilon)
    return 1 / epsilon if kind == "laplace" else kappa(epsilon, delta)


def joint_multiplier(
    kind: str, epsilon: float, delta: float, constants: Tensor, slopes: Tensor, blocks: Sequence[int]
) -> float:
    """Return the noise for each unit of K·B at which all the entries together spend (ε, δ).

    It is the noise multiplier of a single release, times the joint Lipschitz constant of the entries over their
    ``constants``. Adjacent trajectories differ within one of the ``blocks`` of coordinates.
    """
    require_positive(epsilon=epsilon)
    single_release = 1 / epsilon if kind == "laplace" else calibrate(epsilon, delta)
    return single_release * joint_lipschitz_constant(kind, constants, slopes, blocks) * _ROUNDING_MARGIN
