"""This module holds D-ZOA, a zeroth-order ADMM, as it was published."""

import math
from typing import Unpack

import torch
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count, require_positive
from dptorch.optim.admm.base import INNER_STEPS, GraphADMM
from dptorch.optim.base.defaults import Defaults, Situation, rounded
from dptorch.optim.base.optimizer import add_scaled, is_zero
from dptorch.optim.base.options import Closure, Params, SolverOptions
from dptorch.optim.base.traits import Traits
from dptorch.privacy.accounting.accountants import Releases, moments_epsilon, tight_epsilon
from dptorch.privacy.accounting.calibration import paper_total, round_multiplier
from dptorch.privacy.accounting.events import Gaussian
from dptorch.problems.objective import Objective

DIRECTIONS = Key(int, "Finite-difference directions in a step", 30, least=1)
SMOOTHING = Key(float, "Length of a finite difference", 1.0, above=0)
_NORM_BOUND = 3.0  # a public bound on the optimum's norm, for features and a target of unit scale


class DZOA(GraphADMM):
    """This consensus ADMM minimises the subproblem F_k of ``ADMM`` from its values alone.

    From β = 0, for t = 1 … T (``inner_steps``), with J (``directions``) pairs ν₁, ν₂ ~ N(0, I_P):

        u₁ = u/t,    u₂ = u/(Pt)²                                  u is ``smoothing``
        g  = mean of [F(β + u₁ν₁ + u₂ν₂) − F(β + u₁ν₁)] / u₂ · ν₂
        β  ← β − α₀R / (L √(tP ln 2P)) · g                         α₀R is ``reach``, L ``lipschitz``

    The closure is an ``Objective``, or any function from points (rows, points, P) to values (rows, points).

    It adds no noise. The paper takes the randomness of ν for a Gaussian mechanism, and
    ``calibrate`` follows it, but that ε is not a proven bound: the audit refutes it. ``DPDZOA`` is the
    form that holds.

    Reference: Gratton, Venkategowda, Arablouei and Werner, "Privacy-Preserving Distributed Zeroth-Order
    Optimization".

    Args:
        inner_steps: The number T.
        directions: The number J.
        smoothing: The length u.
        lipschitz: The constant L.
        reach: The product α₀R, until ``calibrate`` sets it.
    """

    traits = Traits(
        needs="loss values",
        l1="by values",
        budget="claimed",
        refusal="dzoa adds no noise, and its paper's ε is not a proven bound. Use dp_dzoa",
        scheduled=False,
        batches=False,
        most_rounds=200,
        caveat="D-ZOA's ε is the paper's claim and not a proven bound: dptorch audit refutes it. Use dp_dzoa.",
        remedy="Its inner step grows as the budget shrinks. Raise algorithm.lipschitz or the budget",
    )
    config_keys = {
        "inner_steps": INNER_STEPS,
        "directions": DIRECTIONS,
        "smoothing": SMOOTHING,
        "lipschitz": Key(float, "D-ZOA's L, which divides its inner step", above=0),
        "norm_bound": Key(float, "D-ZOA's public bound on the optimum's norm", _NORM_BOUND, above=0, argument=False),
    }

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
        **options: Unpack[SolverOptions],
    ) -> None:
        require_count(inner_steps=inner_steps, directions=directions)
        require_positive(smoothing=smoothing, lipschitz=lipschitz, reach=reach)
        super().__init__(params, network, rho, **options)
        if self.flat().dtype != torch.float64:
            raise InputError("dzoa needs float64 parameters: float32 loses its finite differences.")
        self.inner_steps = inner_steps
        self.directions = directions
        self.smoothing = smoothing
        self.lipschitz = lipschitz
        self.reach = torch.full_like(self.degrees, reach)
        self.streams["directions"] = network.stream("directions", self.seed)
        self._claimed: tuple[float, float] | None = None  # the noise multiplier and δ that the paper assumes

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.after_construction = cls._calibrate_to
        return defaults

    def _calibrate_to(self, situation: Situation) -> None:
        """Set α₀R from the budget as the paper does, and choose L unless it was given."""
        budget = situation.budget
        multiplier = 0.0
        gradient_bound = 1.0
        if budget is not None:
            if budget.noise != "independent" or (budget.adjacency, budget.unit) != ("replace", "record"):
                raise InputError("dzoa, as published, has no shared noise or other adjacency. Use dp_dzoa.")
            multiplier = budget.multiplier(situation.rounds)
            gradient_bound = budget.clip or 1.0
            self._claimed = (multiplier, budget.delta)
        norm_bound = situation.settings.get("norm_bound") or _NORM_BOUND
        self.calibrate(multiplier, situation.records, gradient_bound, norm_bound)
        if situation.settings.get("lipschitz") is None:
            self.lipschitz = self._least_lipschitz(situation.curvature or 1.0)
            self.chosen["lipschitz"] = self.lipschitz

    def _least_lipschitz(self, curvature: float) -> float:
        """Return the L at which the first inner step is the longest that is stable. The paper gives no value."""
        size = self.flat().shape[1]
        stiffness = (curvature + 2 * self.rho * self.degrees) * (1 + size / self.directions)
        longest = max(self.network.all_gather(float((self.reach * stiffness).max())))
        return rounded(longest / math.sqrt(size * math.log(2 * size)) / 2)

    def claims(self, rounds: int) -> dict[str, float]:
        if self._claimed is None:
            return {}
        multiplier, delta = self._claimed
        releases: Releases = {Gaussian(multiplier): rounds}
        return {
            "epsilon": tight_epsilon(releases, delta),
            "epsilon_moments": moments_epsilon(releases, delta),
            "epsilon_paper": paper_total(round_multiplier(multiplier, delta), delta, rounds),
        }

    def calibrate(self, multiplier: float, records: float, gradient_bound: float, norm_bound: float) -> None:
        """Set α₀R as the paper does, for a noise multiplier z and N ``records`` per agent.

            σ_k = c₁z / (ρ d_k N)                               c₁ is ``gradient_bound``
            (α₀R)² = (σ_k² JP + 4B²/T) ln 2P / (½(s₁(1 + ln P) + s₂)),    s₁ = Σ 1/t,  s₂ = Σ t^−1.5

        B is ``norm_bound``, a public bound on ‖β*‖.
        """
        size = self.flat().shape[1]
        sigma = gradient_bound * multiplier / (self.rho * self.degrees.clamp(min=1) * records)
        sums = sum((1 + math.log(size)) / t + t**-1.5 for t in range(1, self.inner_steps + 1)) / 2
        variance = sigma**2 * self.directions * size + 4 * norm_bound**2 / self.inner_steps
        self.reach = (variance * math.log(2 * size) / sums).sqrt()

    def minimise(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        rows, size = x.shape
        pairs = self.directions
        losses = closure.values if isinstance(closure, Objective) else closure
        if not callable(losses):
            raise InputError("dzoa needs loss values. Pass step an objective, or a function of the points.")
        l1 = self.setting("l1")
        half_l2 = ((stiffness + self.setting("l2")) / 2)[:, None]
        linear = linear[:, None]
        gain = (self.reach / (self.lipschitz * math.sqrt(size * math.log(2 * size)) * pairs))[:, None]
        beta = x.new_zeros(rows, 1, size)
        ones = x.new_ones(size)
        # Both points of every pair are written into one buffer, so that one call evaluates them all.
        points = x.new_empty(rows, 2 * pairs, size)
        near = points[:, :pairs]
        far = points[:, pairs:]
        for t in range(1, self.inner_steps + 1):
            u1 = self.smoothing / t
            u2 = self.smoothing / (size * t) ** 2
            nu1, nu2 = self.streams["directions"].normal(2, pairs, size, single=True).to(x).unbind(1)
            torch.add(beta, nu1, alpha=u1, out=near)
            torch.add(near, nu2, alpha=u2, out=far)
            other_terms = torch.addcmul(linear, points, half_l2).mul_(points)
            if not is_zero(l1):
                other_terms = add_scaled(other_terms, points.abs(), l1)
            values = _checked(losses(points), points) + other_terms @ ones
            differences = (values[:, pairs:] - values[:, :pairs])[:, None]
            beta = torch.addcmul(beta, torch.bmm(differences, nu2), gain, value=-1 / (u2 * math.sqrt(t)))
        return beta[:, 0]


def _checked(values: object, points: Tensor) -> Tensor:
    """Return ``values`` as a tensor, or raise an error unless there is one for each point."""
    values = torch.as_tensor(values)
    if values.shape != points.shape[:2]:
        raise InputError(
            f"The function gets points of shape {tuple(points.shape)} and must return one value for each, "
            f"{tuple(points.shape[:2])}, not {tuple(values.shape)}."
        )
    return values
