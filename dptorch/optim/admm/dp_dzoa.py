"""A zeroth-order ADMM whose privacy guarantee holds."""

from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.errors import InputError, require_count, require_positive
from dptorch.optim.admm.base import INNER_STEPS, GraphADMM
from dptorch.optim.admm.dzoa import DIRECTIONS, SMOOTHING
from dptorch.optim.base.defaults import Settings, Situation, rounded
from dptorch.optim.base.options import (
    Closure,
    Options,
    Params,
)
from dptorch.optim.base.traits import Traits
from dptorch.privacy.per_sample_clipping import DenseGradients
from dptorch.problems.objective import Objective, PerRecord

_VALUES_AT_A_TIME = 1 << 22
_COUPLING = 0.7  # 2ρd times the step


class DPDZOA(GraphADMM):
    """D-ZOA's ADMM (see ``GraphADMM``) on per-record loss values, through the common mechanism.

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
        self.releases_per_round, self.smoothing = inner_steps, smoothing
        self.streams["directions"] = network.stream("directions", self.seed)

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        return 1.0  # the graph's terms are exact, so only the loss limits the step

    @classmethod
    def settings_for(cls, step: float, situation: Situation) -> dict[str, float]:
        """The mean moves by 1/(2ρd + 1/λ), for the mean degree d."""
        degree = max(float(situation.topology.degrees.mean()), 1.0) if situation.topology else 1.0
        rho = situation.settings.get("rho") or _COUPLING / (2 * degree * step)
        return {"lr": rounded(step / max(1 - 2 * rho * degree * step, 0.1)), "rho": rounded(rho)}

    def minimise(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        if not isinstance(closure, Objective):
            raise InputError("dp_dzoa needs each record's loss. Wrap your function in a BlackBoxObjective.")
        chunk = max(_VALUES_AT_A_TIME // (self.network.agents * self.network.trials * x.shape[1]), 8)
        for _ in range(self.releases_per_round):
            gradient = closure.axis_differences(x, self.smoothing) if self.directions == x.shape[1] else None
            if gradient is None:
                gradient = closure.aggregate_at(self._estimates, x, self._basis(x), chunk=chunk)
            x = self.proximal_step(x, gradient + linear, stiffness, self.step_size())
        return x

    def _basis(self, x: Tensor) -> Tensor:
        """(rows or 1, J, P), with orthonormal rows."""
        if self.directions == x.shape[1]:
            return torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[None]
        return torch.linalg.qr(self.streams["directions"].normal(x.shape[1], self.directions)).Q.mT.to(x)

    def _estimates(self, objective: PerRecord, x: Tensor, basis: Tensor, index: Tensor | None) -> DenseGradients:
        offsets = self.smoothing * basis
        ahead, behind = (objective.record_losses(x[:, None] + side, index) for side in (offsets, -offsets))
        slopes = (ahead - behind).mT.to(x) * (x.shape[1] / self.directions / (2 * self.smoothing))
        return DenseGradients([slopes if self.directions == x.shape[1] else slopes @ basis])
