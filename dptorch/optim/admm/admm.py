"""Consensus ADMM on a graph, with its subproblems solved accurately."""

import math
from typing import Unpack

import torch
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.all_reduce import tree_depth
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count, require_positive
from dptorch.optim.admm.base import INNER_STEPS, GraphADMM
from dptorch.optim.admm.subproblem import NewtonSolver, Penalty, suits_newton
from dptorch.optim.base.defaults import Situation, usable_gap
from dptorch.optim.base.options import Closure, Params, Setting, SolverOptions
from dptorch.optim.base.traits import OUTAGES, Traits
from dptorch.problems.linear.objective import LinearObjective

_FIRST_BALANCE, _FIRST_METRIC = 10, 100  # rounds
_SETTLED = 1e-14  # of the iterates' squared norm; below it, the disagreement is lost in rounding
_RIDGE = 1e-4  # of the metric's diagonal, for collinear columns


class ADMM(GraphADMM):
    """Consensus ADMM (see ``GraphADMM``), with F_k minimised accurately.

    For a linear model with a smooth loss, the inner solver is Newton's method, and a squared loss is factored once.
    Otherwise it is the adaptive proximal gradient method of Malitsky and Mishchenko. An agent stops when a step falls
    below ``tolerance`` times its move in this round, or after ``inner_steps``.

    With ``adaptive``, as in a run that is given no ρ, the agents now and then take an exact sum and set

        ρ ← ρ · √(their disagreement / their last move),    by a factor of 3 at most.

    No one number suits correlated columns. So a run that is still moving after 100 rounds also sums its Hessians, and
    measures the penalty in their mean M: ρ‖β‖² becomes ρ βᵀMβ. That takes conditioning out of the rate.

    On a faulty network ρ is fixed, and it runs on edges, which without faults gives the same iterates. Agent i keeps
    z_ij for each neighbour j, from 2ρx⁰ on. Under delay that form is measured, and not proven.

        x_i ← argmin f_i(x) − (Σ_j z_ij)ᵀx + ρ d_i ‖x‖²,    and only on arrival    z_ji ← (z_ji + 4ρx_i − z_ij)/2

    Args:
        rho: The penalty ρ.
        inner_steps: The most steps on a subproblem.
        tolerance: The relative accuracy of a subproblem.
        adaptive: Balance ρ and measure the curvature as the run goes.
    """

    traits = Traits(
        l1="proximal",
        budget="refused",
        refusal="admm solves each subproblem on the raw data. Use dp_admm or dp_dzoa",
        exact=True,
        scheduled=False,
        batches=False,
        most_rounds=20_000,
        remedy="Raise algorithm.rho",
        survives=OUTAGES,
    )
    config_keys = {
        "inner_steps": INNER_STEPS,
        "tolerance": Key(float, "Relative accuracy of the subproblem", 1e-9, above=0),
    }

    def __init__(
        self,
        params: Params,
        network: Network,
        rho: float = 0.1,
        *,
        inner_steps: int = 100,
        tolerance: float = 1e-9,
        adaptive: bool = False,
        **options: Unpack[SolverOptions],
    ) -> None:
        require_count(inner_steps=inner_steps)
        require_positive(tolerance=tolerance)
        if adaptive and network.conditions.names - {"clients"}:
            raise InputError("An adaptive ρ needs exact sums, and so a perfect network. Leave adaptive out.")
        super().__init__(params, network, rho, **options)
        self.inner_steps, self.tolerance, self.adaptive = inner_steps, tolerance, adaptive
        self._newton = NewtonSolver()

    def fit_to(self, situation: Situation) -> None:
        is_smooth = situation.curvature is not None and not situation.rough
        if "rho" in self.chosen and is_smooth and type(self) is ADMM and self.network.is_perfect:
            self.adaptive = bool(situation.settings.get("adaptive", True))

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        if self.network.conditions.faults.names:
            return self._update_on_edges(x, closure)
        if not self.adaptive or self.network.agents == 1:
            return super().update(x, closure)
        self.require_closure(closure)
        memory, excess = self.memory, self.degrees * x - self._neighbours.mix(x=x)[0]
        if "move" in memory:
            self._adapt(x, excess, closure)
        penalty = self._penalty()
        pull = penalty.times(excess)
        memory["dual"] = memory.get("dual", 0) + pull
        following = self._minimise(x, closure, memory["dual"] + pull, penalty)
        if self.round >= memory.get("next_balance", _FIRST_BALANCE):
            memory["move"] = following - x
        return following

    def _update_on_edges(self, x: Tensor, closure: Closure) -> Tensor:
        self.require_closure(closure)
        channel, by_agent, memory = self._neighbours, self.network.by_agent, self.memory
        z = memory["edge_z"] if "edge_z" in memory else 2 * self.rho * by_agent(x)[channel.recipient_rows]
        x = self.minimise(x, closure, -channel.sum_incoming(z).view(x.shape), 2 * self.rho * self.degrees)
        heard, is_new = channel.deliver("z", 4 * self.rho * by_agent(x)[channel.sender_rows] - z[channel.opposite])
        memory["edge_z"] = z.lerp(heard, 0.5).where(is_new, z)
        return x

    def first_memory(self, name: str, x: Tensor) -> Setting:
        return self.memory[name]  # the inner solver's step

    def _penalty(self) -> Penalty:
        return Penalty(self.memory.get("rho", self.rho), self.memory.get("metric"), self.degrees)

    def _adapt(self, x: Tensor, excess: Tensor, closure: Closure) -> None:
        memory, penalty, topology = self.memory, self._penalty(), self.network.topology
        move = memory.pop("move")
        pairs = (excess, x), (2 * self.degrees * move, move), (x, x)
        squares = torch.stack([(penalty.times(first) * second).sum(1) for first, second in pairs], dim=1)
        disagreement, moved, size = self.network.sum("balance", squares).split(1, dim=1)
        is_moving = disagreement.abs() + moved > _SETTLED * size
        factor = (disagreement.clamp(min=0) / moved).pow(0.25).clamp(1 / 3, 3)
        memory["rho"] = penalty.rho * factor.where(is_moving, 1.0)
        # A sum takes twice the tree's depth in time, so sums come no more often than that.
        memory["next_balance"] = self.round + max(_FIRST_BALANCE, self.round // 5, 2 * tree_depth(topology.adjacency))
        is_due = self.round >= memory.get("next_metric", _FIRST_METRIC)
        if is_due and suits_newton(closure) and is_moving.any():
            self._measure_curvature(x, closure)

    def _measure_curvature(self, x: Tensor, objective: LinearObjective) -> None:
        memory, network = self.memory, self.network
        total = network.sum("hessian", objective.hessian(x).flatten(1))[: network.trials]
        mean = total.view(-1, x.shape[1], x.shape[1]) / network.agents + torch.diag(self.setting("l2") + 0 * x[0])
        diagonal = mean.diagonal(dim1=1, dim2=2)
        if "metric" not in memory:
            degree = float(network.topology.degrees.mean())
            memory["rho"] = torch.full_like(self.degrees, 0.15 / (degree * math.sqrt(usable_gap(network.topology))))
        memory["metric"] = mean + torch.diag_embed(_RIDGE * diagonal.where(diagonal > 0, 1.0))
        memory["next_metric"] = 2**62 if objective.is_quadratic else 2 * self.round

    def minimise(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        if type(self) is not ADMM:  # a subclass may give any stiffness, or a gradient of its own
            return self._descend(x, closure, linear, stiffness)
        return self._minimise(x, closure, linear + stiffness * x, Penalty(self.rho, None, self.degrees))

    def _minimise(self, x: Tensor, closure: Closure, slope: Tensor, penalty: Penalty) -> Tensor:
        """f_k(β) + slopeᵀβ + d_k (β − x)ᵀ ρM (β − x)."""
        if suits_newton(closure):
            terms = slope, penalty, self.setting("l1"), self.setting("l2")
            return self._newton.minimise(closure, x, *terms, self.tolerance, self.inner_steps)
        stiffness = 2 * penalty.rho * self.degrees
        return self._descend(x, closure, slope - stiffness * x, stiffness)

    def _descend(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        if getattr(closure, "batch_size", None):
            raise InputError("admm solves each subproblem exactly, so it takes no batch_size. Use dgd or dp_dzoa.")
        start = x = x.clone()
        gradient = self.loss_gradient(x, closure)
        step = self.memory.get("inner_step", torch.full_like(stiffness, 1e-6 if x.dtype == torch.float64 else 1e-2))
        growth, active = torch.ones_like(step), torch.ones_like(step, dtype=torch.bool)
        rounding = 8 * torch.finfo(x.dtype).eps * _norm(x)
        for _ in range(self.inner_steps):
            previous, x = x, self.proximal_step(x, gradient + linear, stiffness, step).where(active, x)
            moved = _norm(x - previous)
            active = moved > self.tolerance * _norm(x - start) + rounding
            if not active.any():
                break
            earlier, gradient = gradient, self.loss_gradient(x, closure)
            excess = 2 * (step * _norm(gradient - earlier) / moved).square() - 1
            growth = torch.minimum((2 / 3 + growth).sqrt(), excess.clamp(min=1e-12).rsqrt()).where(active, 1.0)
            step = (step * growth).clamp(max=1e12)
        self.memory["inner_step"] = step
        return x


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1, keepdim=True)
