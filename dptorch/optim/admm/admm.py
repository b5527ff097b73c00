"""This module holds consensus ADMM on a graph, with its subproblems solved accurately."""

import math
from functools import cached_property
from typing import Unpack

import torch
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.all_reduce import tree_depth
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count, require_positive
from dptorch.optim.admm.base import INNER_STEPS, GraphADMM
from dptorch.optim.admm.proximal_gradient import adaptive_proximal_gradient, first_step
from dptorch.optim.admm.subproblem import NewtonSolver, Penalty, suits_newton
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.options import Closure, Params, SolverOptions
from dptorch.optim.base.spectrum import usable_gap
from dptorch.optim.base.state import State
from dptorch.optim.base.subclasses import user_defines
from dptorch.optim.base.traits import OUTAGES, Traits
from dptorch.problems.linear.objective import LinearObjective

_FIRST_BALANCE = 10  # the round of the first change of ρ, and the least number of rounds between two
_BALANCE_SPACING = 5  # later changes wait for this fraction of the rounds so far, so that ρ settles
_LARGEST_CHANGE = 3  # the factor by which ρ may change at a time
_FIRST_METRIC = 100  # the round from which the Hessians are summed
_NEVER = 2**62  # a round that no run reaches
_METRIC_PENALTY_GAIN = 0.15  # in the Hessian's metric, ρ starts anew at this over d√gap
_SETTLED = 1e-14  # of the iterates' squared norm; below it, the disagreement is lost in rounding
_RIDGE = 1e-4  # of the metric's diagonal, for collinear columns

# Newton's solver and the adaptive ρ bypass these methods, or count on what they do.
_SUBPROBLEM_METHODS = (
    *("step", "update", "minimise", "proximal_step", "prox"),
    *("loss_gradient", "gradient", "subgradient"),
)


class ADMM(GraphADMM):
    """This is consensus ADMM, with each agent's subproblem F_k minimised accurately. Agent k has d_k neighbours l.

        γ_k ← γ_k + ρ Σ_l (β_k − β_l)
        β_k ← argmin F_k,    F_k(β) = f_k(β) + βᵀ(γ_k − ρ Σ_l (β_k + β_l)) + ρ d_k ‖β‖²

    For a linear model with a smooth loss, the inner solver is Newton's method, and a squared loss is factored once.
    Otherwise it is the adaptive proximal gradient method of Malitsky and Mishchenko. An agent stops when a step falls
    below ``tolerance`` times its move in this round, or after ``inner_steps``. A subclass that overrides the
    round, its gradient or its subproblem gets the latter solver, and no adaptive ρ by default.

    With ``adaptive``, as in a run that is given no ρ, the agents now and then take an exact sum and set

        ρ ← ρ · √(their disagreement / their last move),    by a factor of 3 at most.

    No one number suits correlated columns. So a run that is still moving after 100 rounds also sums its Hessians, and
    measures the penalty in their mean M: ρ‖β‖² becomes ρ βᵀMβ. That takes conditioning out of the rate.

    On a faulty network ρ is fixed, and it runs on edges, which without faults gives the same iterates. Agent i keeps
    z_ij for each neighbour j, from 2ρx⁰ on. Under delay that form is measured, and not proven.

        x_i ← argmin f_i(x) − (Σ_j z_ij)ᵀx + ρ d_i ‖x‖²,    and only on arrival    z_ji ← (z_ji + 4ρx_i − z_ij)/2

    Reference: Shi, Ling, Yuan, Wu and Yin, "On the Linear Convergence of the ADMM in Decentralized Consensus
    Optimization", 2014.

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
    state_spec = {
        "edge_z": State("The variable z_ij of each edge, on a faulty network", on_edges=True),
        "inner_step": State("The last step size of the inner gradient solver", initial=None),
        "rho": State("The adapted penalty ρ"),
        "metric": State("The metric M of each trial"),
        "move": State("The last round's move, if ρ is about to be adapted"),
        "next_balance": State("The round in which ρ is next adapted"),
        "next_metric": State("The round from which M is measured again"),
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
        self.inner_steps = inner_steps
        self.tolerance = tolerance
        self.adaptive = adaptive
        self._newton = NewtonSolver()

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.after_construction = cls._adapt_a_chosen_penalty
        return defaults

    def _adapt_a_chosen_penalty(self, situation: Situation) -> None:
        """Turn ``adaptive`` on where ρ was not given and it can work, unless it was asked to stay off."""
        is_smooth = situation.curvature is not None and not situation.rough
        if "rho" in self.chosen and is_smooth and self._has_standard_subproblem and self.network.is_perfect:
            self.adaptive = bool(situation.settings.get("adaptive", True))

    @cached_property
    def _has_standard_subproblem(self) -> bool:
        """Return whether the subproblem is this class's. A subclass may give any stiffness, or its own gradient."""
        return not user_defines(type(self), *_SUBPROBLEM_METHODS)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        if self.network.conditions.faults.names:
            return self._update_on_edges(x, closure)
        if self.adaptive and self.network.agents > 1:
            return self._update_adaptively(x, closure)
        return super().update(x, closure)

    def _update_on_edges(self, x: Tensor, closure: Closure) -> Tensor:
        """Run the round in the form that survives lost and late messages."""
        self.require_closure(closure)
        channel = self._neighbours
        by_agent = self.network.by_agent
        z = self.memory.get("edge_z")
        if z is None:
            z = 2 * self.rho * by_agent(x)[channel.recipient_rows]
        x = self.minimise(x, closure, -channel.sum_incoming(z).view(x.shape), 2 * self.rho * self.degrees)
        heard, is_new = channel.deliver("z", 4 * self.rho * by_agent(x)[channel.sender_rows] - z[channel.opposite])
        self.memory["edge_z"] = z.lerp(heard, 0.5).where(is_new, z)
        return x

    def _update_adaptively(self, x: Tensor, closure: Closure) -> Tensor:
        """Run the round with the adapted penalty ρM, and adapt that when it is due."""
        self.require_closure(closure)
        memory = self.memory
        disagreement = self.degrees * x - self._neighbours.mix(x=x)[0]
        if "move" in memory:
            self._adapt_penalty(x, disagreement, closure)
        penalty = self._penalty()
        pull = penalty.times(disagreement)
        memory["dual"] = memory.get("dual", 0) + pull
        x_next = self._solve_subproblem(x, closure, memory["dual"] + pull, penalty)
        if self.round >= memory.get("next_balance", _FIRST_BALANCE):
            memory["move"] = x_next - x
        return x_next

    def _penalty(self) -> Penalty:
        return Penalty(self.memory.get("rho", self.rho), self.memory.get("metric"), self.degrees)

    def _adapt_penalty(self, x: Tensor, disagreement: Tensor, closure: Closure) -> None:
        """Balance the primal residual, which is the disagreement, against the dual one, which is the last move."""
        memory = self.memory
        penalty = self._penalty()
        move = memory.pop("move")
        pairs = [(disagreement, x), (2 * self.degrees * move, move), (x, x)]
        squared_norms = torch.stack([(penalty.times(first) * second).sum(1) for first, second in pairs], dim=1)
        primal, dual, size = self.network.sum("balance", squared_norms).split(1, dim=1)
        is_moving = primal.abs() + dual > _SETTLED * size
        factor = (primal.clamp(min=0) / dual).pow(0.25).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        memory["rho"] = penalty.rho * factor.where(is_moving, 1.0)
        # A sum takes twice the tree's depth in time, so sums come no more often than that.
        time_of_a_sum = 2 * tree_depth(self.network.topology.adjacency)
        memory["next_balance"] = self.round + max(_FIRST_BALANCE, self.round // _BALANCE_SPACING, time_of_a_sum)
        is_due = self.round >= memory.get("next_metric", _FIRST_METRIC)
        if is_due and suits_newton(closure) and is_moving.any():
            self._measure_curvature(x, closure)

    def _measure_curvature(self, x: Tensor, objective: LinearObjective) -> None:
        """Set the metric M to the agents' mean Hessian at ``x``."""
        memory = self.memory
        network = self.network
        size = x.shape[1]
        total = network.sum("hessian", objective.hessian(x).flatten(1))[: network.trials]
        l2_by_coordinate = self.setting("l2") + 0 * x[0]
        mean = total.view(-1, size, size) / network.agents + torch.diag(l2_by_coordinate)
        diagonal = mean.diagonal(dim1=1, dim2=2)
        if "metric" not in memory:
            degree = float(network.topology.degrees.mean())
            rho = _METRIC_PENALTY_GAIN / (degree * math.sqrt(usable_gap(network.topology)))
            memory["rho"] = torch.full_like(self.degrees, rho)
        memory["metric"] = mean + torch.diag_embed(_RIDGE * diagonal.where(diagonal > 0, 1.0))
        memory["next_metric"] = _NEVER if objective.is_quadratic else 2 * self.round

    def minimise(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        if not self._has_standard_subproblem:
            return self._solve_by_gradients(x, closure, linear, stiffness)
        return self._solve_subproblem(x, closure, linear + stiffness * x, Penalty(self.rho, None, self.degrees))

    def _solve_subproblem(self, x: Tensor, closure: Closure, linear: Tensor, penalty: Penalty) -> Tensor:
        """Return the minimiser of f_k(β) + linearᵀβ + d_k (β − x)ᵀ ρM (β − x), by the solver that suits the loss."""
        if suits_newton(closure):
            l1 = self.setting("l1")
            l2 = self.setting("l2")
            return self._newton.minimise(closure, x, linear, penalty, l1, l2, self.tolerance, self.inner_steps)
        stiffness = 2 * penalty.rho * self.degrees
        return self._solve_by_gradients(x, closure, linear - stiffness * x, stiffness)

    def _solve_by_gradients(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        """Return the minimiser of f_k(β) + linearᵀβ + (stiffness/2)‖β‖², by proximal gradient steps."""
        if getattr(closure, "batch_size", None):
            raise InputError("admm solves each subproblem exactly, so it takes no batch_size. Use dgd or dp_dzoa.")
        x, self.memory["inner_step"] = adaptive_proximal_gradient(
            lambda point: self.loss_gradient(point, closure),
            lambda point, gradient, step: self.proximal_step(point, gradient + linear, stiffness, step),
            x.clone(),
            self.memory.get("inner_step", first_step(stiffness, x.dtype)),
            self.tolerance,
            self.inner_steps,
        )
        return x
