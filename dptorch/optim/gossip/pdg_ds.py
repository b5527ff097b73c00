"""This module holds the privacy-preserving decentralized gradient method (PDG) with a diminishing step."""

from dataclasses import replace
from typing import Unpack

from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.optim.base.defaults import FALLING_STEP
from dptorch.optim.base.options import Closure, GradientOptions, Params
from dptorch.optim.gossip.pdg import PDG


class PDGDS(PDG):
    """This is decentralized gradient descent that masks each gradient by a private step size and private weights.

        v_ij = w_ij x_j − b_ij λ_j g_j,    λ_j = λ̄_k (1 − U/k)

    Agent i's next iterate is Σ_j v_ij. The weights b_ij and the uniform U are agent j's secret, which is not
    differential privacy. λ̄_k falls as k^−a, where a is ``decay``; ``decay_after=1`` gives exactly λ̄_k = λ₀ k^−a.

    Reference: Wang and Nedić, "Decentralized Gradient Methods with Time-Varying Uncoordinated Stepsizes: Convergence
    Analysis and Privacy Design". The rule is rebuilt from the paper's prose.
    """

    traits = replace(PDG.traits, message_form="masked state")
    default_decay = FALLING_STEP

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        per_coordinate: bool = False,
        **options: Unpack[GradientOptions],
    ) -> None:
        super().__init__(params, network, lr, **options)
        if self.decay <= 0.5:
            raise InputError(
                f"pdg_ds needs steps whose sum is infinite and whose squares are summable: 0.5 < decay <= 1, "
                f"not {self.decay}. For a constant step use pdg_nds."
            )
        self.connect([network.topology.weights], per_coordinate)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        descent = self.private_step(1 / self.round, x) * self.subgradient(x, closure)
        return self.exchange([x], descent)
