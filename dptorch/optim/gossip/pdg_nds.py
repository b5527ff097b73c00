"""This module holds the privacy-preserving decentralized gradient method (PDG) with a non-diminishing step."""

from dataclasses import replace
from typing import Unpack

import scipy.sparse as sp
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import require_choice
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.options import Closure, GradientOptions, Params
from dptorch.optim.base.spectrum import mixing_room
from dptorch.optim.base.state import State
from dptorch.optim.gossip.base import TRACKING_SHARE
from dptorch.optim.gossip.pdg import PDG

_ONE_HOP_SHARE = 0.5  # of the mixing room; that form is EXTRA's, with a margin for the private weights


class PDGNDS(PDG):
    """This is gradient tracking that masks each gradient by a private step size and private weights.

        v_ij = 2w_ij x_j⁺ − (W²)_ij x_j − b_ij (λ_j⁺ g_j⁺ − λ_j g_j),    λ_j = λ₀ (1 − U/k²)

    Agent i's next iterate is Σ_j v_ij. The weights b_ij and the uniform U are agent j's secret, which is not
    differential privacy.

    In the first round x⁰ goes in the clear, so start at random, and x¹ = Wx⁰ − λ⁰g⁰. W² reaches two hops,
    and each such recipient counts as one message. ``hops=1`` puts I + W and ½(I + W) for 2W and W²; the
    paper has no proof for that form.

    Reference: Wang and Nedić, "Decentralized Gradient Methods with Time-Varying Uncoordinated Stepsizes: Convergence
    Analysis and Privacy Design". The rule is rebuilt from the paper's prose.

    Args:
        hops: 2 for the paper's form, or 1 for direct neighbours alone.
    """

    traits = replace(PDG.traits, messages="1, over two hops", exact=True, message_form="masked pair")
    config_keys = {
        "hops": Key(int, "The paper's two-hop form, or the one-hop form", 2, choices=(1, 2)),
        "start_spread": Key(float, "Standard deviation of the random start", 0.01, least=0, argument=False),
    }
    state_spec = {"previous": State("The last round's iterate"), "descent": State("The last round's λg")}

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        hops: int = 2,
        per_coordinate: bool = False,
        **options: Unpack[GradientOptions],
    ) -> None:
        require_choice("hops", hops, (1, 2))
        super().__init__(params, network, lr, **options)
        weights = network.topology.weights
        if hops == 2:
            self.connect([2 * weights, -weights @ weights], per_coordinate)
        else:
            lazy = sp.csr_array(sp.eye_array(network.agents) + weights)
            self.connect([lazy, -lazy / 2], per_coordinate)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory = self.memory
        descent = self.private_step(1 / self.round**2, x) * self.subgradient(x, closure)
        if "previous" in memory:
            following = self.exchange([x, memory["previous"]], descent - memory["descent"])
        else:
            following = self.network.mix(x=x)[0] - descent
        memory["previous"] = x.clone()
        memory["descent"] = descent
        return following

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        room = 1.0 if situation.topology is None else mixing_room(situation.topology)
        if situation.settings.get("hops") == 1:
            defaults.stable_step = _ONE_HOP_SHARE * room
        else:
            defaults.stable_step = TRACKING_SHARE * room**2
        return defaults
