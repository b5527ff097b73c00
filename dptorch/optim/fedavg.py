"""Federated averaging, by McMahan and others."""

from typing import Any

from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import require_count
from dptorch.optim.base import AgentOptimizer, Params, add_scaled


class FedAvg(AgentOptimizer):
    """Each agent takes ``local_steps`` steps x ← prox(x − λ_k g), and a coordinator averages the results.

    The mean is unweighted, since f_k already weighs an agent by its records. Every local step is one
    release. With several local steps or with ℓ1, a constant step ends near the optimum, not at it.
    """

    uses_graph = False

    def __init__(
        self, params: Params, network: Network, lr: float = 0.1, *, local_steps: int = 1, **options: Any
    ) -> None:
        require_count(local_steps=local_steps)
        super().__init__(params, network, lr, **options)
        self.releases_per_round = local_steps

    def update(self, x: Tensor, closure: Any) -> Tensor:
        if self.releases_per_round > 1:
            self.require_closure(closure)
        step = self.step_size()
        for _ in range(self.releases_per_round):
            x = self.prox(add_scaled(x, self.gradient(x, closure), -step), step)
        return self.network.average("x", x)
