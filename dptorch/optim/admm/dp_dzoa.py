"""This module holds a zeroth-order ADMM whose privacy guarantee holds."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count, require_positive
from dptorch.optim.admm.base import INNER_STEPS, LEAST_STEP_SHARE, GraphADMM, mean_degree
from dptorch.optim.admm.dzoa import DIRECTIONS, SMOOTHING
from dptorch.optim.base.defaults import Defaults, Situation, rounded
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.traits import Traits
from dptorch.privacy.per_sample_clipping import DenseGradients
from dptorch.problems.objective import Objective, PerRecord

_VALUES_AT_A_TIME = 1 << 22  # bounds the memory of the per-sample estimates
_FEWEST_RECORDS_AT_A_TIME = 8
_COUPLING = 0.7  # under noise, 2ρd is this over the step


class DPDZOA(GraphADMM):
    """This is the consensus ADMM of ``DZOA`` on per-sample loss values, made private by clipping and noise.

    From the last iterate, each of ``inner_steps`` steps estimates every record's gradient along J
    orthonormal ``directions`` q_j (by default all P axes), with u the ``smoothing``:

        ĝ = (P/J) Σ_j [ℓ(β + uq_j) − ℓ(β − uq_j)] / 2u · q_j

    The mechanism clips each ĝ, sums and adds noise, which gives g. The public terms are then exact:

        β ← argmin gᵀβ′ + ‖β′ − β‖²/2λ_k + F_k(β′) without its loss

    Every inner step is one release. The closure must be an ``Objective``.

    Args:
        inner_steps: The steps, and so the releases, in a round.
        directions: The number J.
        smoothing: The length u of a difference.
    """

    traits = Traits(needs="per-record loss values", l1="proximal", releases="inner_steps", exact=True)
    config_keys = {
        "inner_steps": replace(INNER_STEPS, default=1),
        "directions": replace(DIRECTIONS, default=None),
        "smoothing": replace(SMOOTHING, default=1e-3),
    }

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 1.0,
        rho: float = 0.1,
        *,
        inner_steps: int = 1,
        directions: int | None = None,
        smoothing: float = 1e-3,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, network, rho, lr=lr, **options)
        size = self.flat().shape[1]
        self.directions = size if directions is None else min(directions, size)
        require_count(inner_steps=inner_steps, directions=self.directions)
        require_positive(smoothing=smoothing)
        self.releases_per_round = inner_steps
        self.smoothing = smoothing
        self.streams["directions"] = network.stream("directions", self.seed)

    def minimise(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        if not isinstance(closure, Objective):
            raise InputError("dp_dzoa needs each record's loss. Wrap your function in a BlackBoxObjective.")
        size = x.shape[1]
        values_for_a_record = self.network.agents * self.network.trials * size
        chunk = max(_VALUES_AT_A_TIME // values_for_a_record, _FEWEST_RECORDS_AT_A_TIME)
        for _ in range(self.releases_per_round):
            gradient = None
            if self.directions == size:  # an objective may have a closed form along all the axes
                gradient = closure.axis_differences(x, self.smoothing)
            if gradient is None:
                gradient = closure.aggregate_at(self._estimates, x, self._basis(x), chunk=chunk)
            x = self.proximal_step(x, gradient + linear, stiffness, self.step_size())
        return x

    def _basis(self, x: Tensor) -> Tensor:
        """Return this step's orthonormal directions, (rows or 1, J, P)."""
        size = x.shape[1]
        if self.directions == size:
            return torch.eye(size, dtype=x.dtype, device=x.device)[None]
        return torch.linalg.qr(self.streams["directions"].normal(size, self.directions)).Q.mT.to(x)

    def _estimates(self, objective: PerRecord, x: Tensor, basis: Tensor, index: Tensor | None) -> DenseGradients:
        """Return the per-sample estimates ĝ of the records at ``index``, by central differences along ``basis``."""
        size = x.shape[1]
        offsets = self.smoothing * basis
        ahead = objective.record_losses(x[:, None] + offsets, index)
        behind = objective.record_losses(x[:, None] - offsets, index)
        derivatives = (ahead - behind).mT.to(x) * (size / self.directions / (2 * self.smoothing))
        return DenseGradients([derivatives if self.directions == size else derivatives @ basis])

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.stable_step = 1.0  # the graph's terms are exact, so only the loss limits the step
        if situation.signal is not None:
            defaults.from_step = partial(_settings_for_a_step, situation.settings.get("rho"), mean_degree(situation))
        return defaults


def _settings_for_a_step(given_rho: float | None, degree: float, step: float) -> dict[str, float]:
    """Return the settings at which the mean's step 1/(2ρd + 1/λ) is ``step``, for the mean ``degree`` d."""
    rho = given_rho or _COUPLING / (2 * degree * step)
    return {"lr": rounded(step / max(1 - 2 * rho * degree * step, LEAST_STEP_SHARE)), "rho": rounded(rho)}
