"""D-ZOA, as Gratton, Venkategowda, Arablouei and Werner published it."""

import math
from typing import Any

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count, require_positive
from dptorch.optim.admm import GraphADMM
from dptorch.optim.base import Params, add_scaled, is_zero
from dptorch.problems.objective import Objective


class DZOA(GraphADMM):
    """Consensus ADMM (see ``GraphADMM``) that minimises F_k from its values alone.

    From β = 0, for t = 1 … T (``inner_steps``), with J (``directions``) pairs ν₁, ν₂ ~ N(0, I_P):

        u₁ = u/t,    u₂ = u/(Pt)²                                  u is ``smoothing``
        g  = mean of [F(β + u₁ν₁ + u₂ν₂) − F(β + u₁ν₁)] / u₂ · ν₂
        β  ← β − α₀R / (L √(tP ln 2P)) · g                         α₀R is ``reach``, L ``lipschitz``

    The closure is an ``Objective``, or any function from points (rows, points, P) to values (rows, points).

    It adds no noise. The paper takes the randomness of ν for a Gaussian mechanism, and
    ``calibrate`` follows it, but that ε is not a proven bound: the audit refutes it. ``DPDZOA`` is the
    form that holds.
    """

    refuses_privacy = "dzoa adds no noise, and its paper's ε is not a proven bound. Use dp_dzoa"

    def __init__(
        self,
        params: Params,
        network: Network,
        rho: float = 2.0,
        *,
        inner_steps: int = 100,
        directions: int = 30,
        smoothing: float = 1.0,
        lipschitz: float = 0.5,
        reach: float = 0.5,
        **options: Any,
    ) -> None:
        require_count(inner_steps=inner_steps, directions=directions)
        require_positive(smoothing=smoothing, lipschitz=lipschitz, reach=reach)
        super().__init__(params, network, rho, **options)
        if self.flat().dtype != torch.float64:
            raise InputError("dzoa needs float64 parameters: float32 loses its finite differences.")
        self.inner_steps, self.directions = inner_steps, directions
        self.smoothing, self.lipschitz = smoothing, lipschitz
        self.reach = torch.full_like(self.degrees, reach)
        self.streams["directions"] = network.stream("directions", self.seed)

    def calibrate(self, multiplier: float, records: float, gradient_bound: float, norm_bound: float) -> None:
        """Set α₀R as the paper does, for a noise multiplier z and N ``records`` per agent.

            σ_k = c₁z / (ρ d_k N)                               c₁ is ``gradient_bound``
            (α₀R)² = (σ_k² JP + 4B²/T) ln 2P / (½(s₁(1 + ln P) + s₂)),    s₁ = Σ 1/t,  s₂ = Σ t^−1.5

        B is ``norm_bound``, a public bound on ‖β*‖.
        """
        size, steps = self.flat().shape[1], range(1, self.inner_steps + 1)
        sigma = gradient_bound * multiplier / (self.rho * self.degrees.clamp(min=1) * records)
        sums = sum((1 + math.log(size)) / t + t**-1.5 for t in steps) / 2
        variance = sigma**2 * self.directions * size + 4 * norm_bound**2 / self.inner_steps
        self.reach = (variance * math.log(2 * size) / sums).sqrt()

    def minimise(self, x: Tensor, closure: Any, linear: Tensor, stiffness: Tensor) -> Tensor:
        (rows, size), pairs = x.shape, self.directions
        losses = closure.values if isinstance(closure, Objective) else closure
        l1, half_l2 = self.setting("l1"), ((stiffness + self.setting("l2")) / 2)[:, None]
        gain = (self.reach / (self.lipschitz * math.sqrt(size * math.log(2 * size)) * pairs))[:, None]
        beta, linear = x.new_zeros(rows, 1, size), linear[:, None]
        points, ones = x.new_empty(rows, 2 * pairs, size), x.new_ones(size)
        near, far = points[:, :pairs], points[:, pairs:]
        for t in range(1, self.inner_steps + 1):
            u1, u2 = self.smoothing / t, self.smoothing / (size * t) ** 2
            nu1, nu2 = self.streams["directions"].normal(2, pairs, size, single=True).to(x).unbind(1)
            torch.add(beta, nu1, alpha=u1, out=near)
            torch.add(near, nu2, alpha=u2, out=far)
            public = torch.addcmul(linear, points, half_l2).mul_(points)
            public = public if is_zero(l1) else add_scaled(public, points.abs(), l1)
            values = _checked(losses(points), points) + public @ ones
            differences = (values[:, pairs:] - values[:, :pairs])[:, None]
            beta = torch.addcmul(beta, torch.bmm(differences, nu2), gain, value=-1 / (u2 * math.sqrt(t)))
        return beta[:, 0]


def _checked(values: Any, points: Tensor) -> Tensor:
    values = torch.as_tensor(values)
    if values.shape != points.shape[:2]:
        raise InputError(
            f"The function gets points of shape {tuple(points.shape)} and must return one value for each, "
            f"{tuple(points.shape[:2])}, not {tuple(values.shape)}."
        )
    return values
