"""How much noise the cloud adds to each entry of g and of its Jacobian."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dptorch.errors import InputError, require_positive
from dptorch.privacy.accounting.calibration import calibrate, kappa
from dptorch.privacy.coordinator_mechanisms import joint_slope


def _order(kind: str) -> int:
    return 1 if kind == "laplace" else 2


def _stream_of_entry(count: int, sizes: Sequence[int]) -> Tensor:
    """0 for the entries of g, and i + 1 for those of ∂g/∂x_i."""
    agents = torch.arange(1, len(sizes) + 1).repeat_interleave(torch.tensor(sizes))
    return torch.cat([agents.new_zeros(count), agents.repeat(count)])


def stream_constants(kind: str, slopes: Tensor, sizes: Sequence[int], given: Sequence[float] | None) -> Tensor:
    """The papers' shape of noise: one Lipschitz constant for g, and one for each agent's ∂g/∂x_i."""
    stream = _stream_of_entry(len(slopes) // (1 + sum(sizes)), sizes)
    if given is None:
        given = [float(torch.linalg.matrix_norm(slopes[stream == s], _order(kind))) for s in range(len(sizes) + 1)]
    if len(given) != len(sizes) + 1:
        raise InputError(f"Give {len(sizes) + 1} constants: one for g, and then one for each agent.")
    return torch.tensor(given, dtype=torch.float64)[stream]


def entry_constants(kind: str, slopes: Tensor, sizes: Sequence[int]) -> Tensor:
    """K_e: each entry's own Lipschitz constant in one agent's state. A constant entry gets 0."""
    blocks = slopes.split(list(sizes), dim=1)
    return torch.stack([block.amax(1) if kind == "laplace" else block.norm(dim=1) for block in blocks]).amax(0)


def per_stream_multiplier(kind: str, epsilon: float, delta: float) -> float:
    """The papers' noise for each unit of K·B. Their ε is for one stream, not for all together."""
    require_positive(epsilon=epsilon)
    return 1 / epsilon if kind == "laplace" else kappa(epsilon, delta)


def joint_multiplier(
    kind: str, epsilon: float, delta: float, constants: Tensor, slopes: Tensor, blocks: Sequence[int]
) -> float:
    """z·S: the noise for each unit of K·B at which all the entries together spend (ε, δ)."""
    require_positive(epsilon=epsilon)
    single = 1 / epsilon if kind == "laplace" else calibrate(epsilon, delta)
    return single * joint_slope(kind, constants, slopes, blocks) * (1 + 1e-10)
