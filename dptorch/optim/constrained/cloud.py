"""This module holds Hale and Egerstedt's private primal-dual method with a trusted cloud."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from dptorch._utils.digests import tensor_digest
from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_choice, require_positive
from dptorch.optim.base.defaults import STEP_KEYS
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure, Params, ScheduleOptions
from dptorch.optim.base.replay import held_tensors
from dptorch.optim.base.state import State
from dptorch.optim.base.traits import Traits
from dptorch.privacy import cloud_noise
from dptorch.privacy.coordinator_mechanisms import TrajectoryMechanism
from dptorch.problems.constrained.constraints import Constraints
from dptorch.problems.constrained.sets import ConvexSet, Simplex

VARIANT = Key(str, "As published, or our better form", "paper", choices=("paper", "tight"))

_BOUND_TOLERANCE = 1e-6  # by which another processor's solver may find another bound on the multipliers
_PROBE_POSITION = 0.6  # where in the box the constraints are sampled; off the centre, at which many vanish


class Cloud(AgentOptimizer):
    """This minimises Σ f_i(x_i) with x_i in ``sets`` and g(x) ≤ 0. Only the cloud, on rank 0, evaluates g.

        cloud → agent i:   p_i = (∂g/∂x_i + w_i)ᵀ μ
        agent i:           x_i ← Π_Xi [x_i − γ_k (∇f_i + p_i + α_k x_i)]
        cloud:             μ ← Π_M [μ + γ_k D (g(x) + w_g − α_k μ)]

    γ_k = ``lr``·k^−``decay``, α_k = ``regularisation``·k^−``regularisation_decay``, and M is μ ≥ 0 with
    ‖μ‖₁ ≤ ``multiplier_bound``. Agent i's state is the first ``sizes[i]`` entries of its row. The noise w is
    set by ``protect``. D is ``dual_scale`` in the ``paper`` variant; ``tight`` also divides each dual step by
    the variance of its noise, relative to the least.

    Reference: Hale and Egerstedt, "Cloud-Enabled Differentially Private Multi-Agent Optimization with Constraints".

    Args:
        constraints: The coupling constraints g.
        sets: The agents' own sets X_i.
        multiplier_bound: A bound on ‖μ*‖₁, such as ``slater_bound`` gives.
        lr: The first step γ₁.
        regularisation: The first α.
        regularisation_decay: The power at which α falls.
        dual_scale: The factor D on the dual step.
        variant: ``paper``, or ``tight``.
    """

    traits = Traits(
        solves="cloud",
        links="trusted coordinator",
        needs="gradients, constraints",
        messages="1 each way",
        l1=None,
        refusal="cloud protects trajectories, not records. Call its protect method",
    )
    config_keys = {
        "variant": VARIANT,
        "lr": replace(STEP_KEYS["lr"], default=0.01),
        "decay": replace(STEP_KEYS["decay"], default=0.52),
        "decay_after": replace(STEP_KEYS["decay_after"], default=1.0),
        "average": replace(STEP_KEYS["average"], default=0.0),
        "regularisation": Key(float, "The cloud's Tikhonov weight in round 1", 0.1, above=0),
        "regularisation_decay": Key(float, "The exponent of that weight's decay", 0.3, above=0),
        "dual_scale": Key(float, "The cloud's dual step over its primal step", 1.0, above=0),
    }
    state_spec = {
        "multipliers": State("The multipliers μ of each trial, in the cloud's process"),
        "average_multipliers": State("Their running average", is_average=True),
    }
    mechanism: TrajectoryMechanism | None

    def __init__(
        self,
        params: Params,
        network: Network,
        constraints: Constraints,
        sets: ConvexSet,
        multiplier_bound: float,
        lr: float = 0.01,
        *,
        decay: float = 0.52,
        regularisation: float = 0.1,
        regularisation_decay: float = 0.3,
        dual_scale: float = 1.0,
        variant: str = "paper",
        **options: Unpack[ScheduleOptions],
    ) -> None:
        require_choice("variant", variant, ("paper", "tight"))
        require_positive(multiplier_bound=multiplier_bound, regularisation=regularisation, dual_scale=dual_scale)
        if not (0 < regularisation_decay < decay and regularisation_decay + decay < 1):
            raise InputError(
                "The schedule needs 0 < regularisation_decay < decay, and their sum below 1, but they are "
                f"{regularisation_decay} and {decay}."
            )
        options.setdefault("decay_after", 1.0)
        super().__init__(params, network, lr, decay=decay, **options)
        self.constraints = constraints
        self.sets = sets
        self.variant = variant
        self.regularisation = regularisation
        self.regularisation_decay = regularisation_decay
        self.multiplier_bound = multiplier_bound
        self.stream_multiplier = 0.0  # the noise multiplier, which ``protect`` sets
        x = self.flat()
        sizes = torch.tensor(constraints.sizes, device=network.device)
        if len(sizes) != network.agents or x.shape[1] != sizes.max() or x.dtype != torch.float64:
            raise InputError(
                f"For states of sizes {constraints.sizes}, the network needs {len(sizes)} agents and the "
                f"parameters {int(sizes.max())} float64 entries in each row."
            )
        self._used = torch.arange(x.shape[1], device=network.device) < sizes[:, None]  # (agents, size)
        self._padded = not self._used.all()
        self._box = (constraints.lower.to(x), constraints.upper.to(x))
        self._dual_steps = x.new_full((constraints.count,), dual_scale)

    def protect(
        self,
        epsilon: float,
        delta: float = 1e-5,
        *,
        radius: float = 1.0,
        noise: str = "gaussian",
        per_stream: bool = False,
        constants: Sequence[float] | None = None,
    ) -> TrajectoryMechanism:
        """Make all that the cloud sends (ε, δ)-private in the reported trajectory, within ``radius`` B.

        ``paper`` has one scale for g and one for each ∂g/∂x_i, from ``constants`` if given, and covers a change
        in all agents together. With ``per_stream``, ε is the papers', and the ledger shows the larger joint
        one. ``tight`` gives each entry its own scale, and covers a change in one agent.
        """
        require_choice("noise", noise, ("gaussian", "laplace"))
        if self.round or self.mechanism is not None:
            raise InputError("protect must come once, before the first step.")
        network = self.network
        lipschitz = self.constraints.slopes
        sizes = self.constraints.sizes
        # ``blocks`` are the sizes of the parts of the joint state of which one may change between adjacent inputs.
        if self.variant == "paper":
            shape = cloud_noise.stream_constants(noise, lipschitz, sizes, constants)
            blocks = [sum(sizes)]
        else:
            shape = cloud_noise.entry_constants(noise, lipschitz, sizes)
            blocks = sizes
        if per_stream and self.variant == "paper":
            self.stream_multiplier = cloud_noise.per_stream_multiplier(noise, epsilon, delta)
        else:
            self.stream_multiplier = cloud_noise.joint_multiplier(noise, epsilon, delta, shape, lipschitz, blocks)
        scales = shape * (self.stream_multiplier * radius)
        self.mechanism = TrajectoryMechanism(
            noise, scales, lipschitz, blocks, radius, network.agents, network.trials, self.seed
        )
        constraint_scales = scales[: self.constraints.count]
        if self.variant == "tight" and constraint_scales.any():
            least = constraint_scales[constraint_scales > 0].min()
            self._dual_steps *= (least / constraint_scales.clamp(min=least)).square().to(network.device)
        return self.mechanism

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a state. A private run takes the saved ``multiplier_bound``, if it differs only by rounding.

        A solver finds that bound, and another processor may round it differently.
        """
        own = self.multiplier_bound
        saved = (state_dict.get("replay") or {}).get("multiplier_bound", math.nan)
        if math.isclose(saved, own, rel_tol=_BOUND_TOLERANCE):
            self.multiplier_bound = saved
        try:
            super().load_state_dict(state_dict)
        except InputError:
            self.multiplier_bound = own
            raise

    def replay_conditions(self) -> dict[str, object]:
        lower, upper = self._box
        return super().replay_conditions() | {
            "noise scales": self.mechanism and tensor_digest(self.mechanism.scales),
            "dual steps": self._dual_steps.clone(),
            "the sets": tensor_digest(lower, upper, *held_tensors(self.sets)),
            "the constraints": self.constraints.entries(lower.lerp(upper, _PROBE_POSITION)[None]),
        }

    @property
    def multipliers(self) -> Tensor | None:
        """Return μ for each trial, averaged as ``solution`` is. Only the cloud's process has it."""
        return self.memory.get("average_multipliers", self.memory.get("multipliers"))

    def joint_state(self, everyone: Tensor) -> Tensor:
        """Return all agents' states, (agents, trials, size), as (trials, dimension), without the padding."""
        by_trial = everyone.transpose(0, 1)
        return by_trial[:, self._used] if self._padded else by_trial.flatten(1)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        network = self.network
        step = float(self.step_size())
        alpha = self.regularisation * self.round**-self.regularisation_decay
        reported = network.to_coordinator("x", x)
        entries = None  # g and its Jacobian, which only the cloud's process has
        if reported is not None:
            # The Lipschitz constants hold in the box alone.
            entries = self.constraints.entries(self.joint_state(reported).nan_to_num().clamp_(*self._box))
        if self.mechanism is not None:
            entries = self.mechanism.release(entries)
        prices = None if entries is None else self._dual_step(entries, step, alpha)
        gradient = self.subgradient(x, closure) + network.from_coordinator("p", prices, like=x)
        gradient.add_(x, alpha=alpha)
        x = self.sets.project(network.by_agent(x.sub(gradient, alpha=step)))
        if self._padded:
            x = x * self._used[network.local.start : network.local.stop, None]
        return x.flatten(0, 1)

    def _dual_step(self, entries: Tensor, step: float, alpha: float) -> Tensor:
        """Update the multipliers, and return each agent's p_i under the old ones, (agents, trials, size)."""
        count = self.constraints.count
        trials = len(entries)
        mu = self.memory.get("multipliers")
        if mu is None:
            mu = entries.new_zeros(trials, count)
        jacobian = entries[:, count:].view(trials, count, -1)
        prices = torch.bmm(mu[:, None], jacobian)[:, 0]
        mu = mu.addcmul(entries[:, :count].sub(mu, alpha=alpha), self._dual_steps, value=step).relu_()
        totals = mu.sum(1, keepdim=True)
        if totals.max().item() > self.multiplier_bound:
            projected = Simplex(self.multiplier_bound).project(mu[None])[0]
            mu = projected.where(totals > self.multiplier_bound, mu)
        self.memory["multipliers"] = mu
        self.keep_average("average_multipliers", mu)
        if self._padded:
            prices = entries.new_zeros(trials, *self._used.shape).masked_scatter_(self._used, prices)
        return prices.view(trials, self.network.agents, -1).transpose(0, 1)
