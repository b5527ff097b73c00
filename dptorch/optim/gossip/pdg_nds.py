"""PDG with a non-diminishing step."""

from dataclasses import replace
from typing import Unpack

import scipy.sparse as sp
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.errors import require_choice
from dptorch.optim.base.defaults import Settings, mixing_room
from dptorch.optim.base.options import (
    Closure,
    GradientOptions,
    Params,
)
from dptorch.optim.gossip.pdg import PDG


class PDGNDS(PDG):
    """See ``PDG``. The rule is rebuilt from the paper's prose.

        v_ij = 2w_ij x_j⁺ − (W²)_ij x_j − b_ij (λ_j⁺ g_j⁺ − λ_j g_j),    λ_j = λ₀ (1 − U/k²)

    In the first round x⁰ goes in the clear, so start at random, and x¹ = Wx⁰ − λ⁰g⁰. W² reaches two hops,
    and each such recipient counts as one message. ``hops=1`` puts I + W and ½(I + W) for 2W and W²; the
    paper has no proof for that form.

    Args:
        hops: 2 for the paper's form, or 1 for direct neighbours alone.
    """

    traits = replace(PDG.traits, messages="1, over two hops", exact=True, message_form="masked pair")
    config_keys = {
        "hops": Key(int, "The paper's two-hop form, or the one-hop form", 2, choices=(1, 2)),
        "start_spread": Key(float, "Deviation of the random start", 0.01, least=0, argument=False),
    }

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
        lazy = sp.csr_array(sp.eye_array(network.agents) + weights)
        self.connect([2 * weights, -weights @ weights] if hops == 2 else [lazy, -lazy / 2], per_coordinate)

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        room = mixing_room(topology)
        return 0.5 * room if settings.get("hops") == 1 else 0.4 * room**2

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory = self.memory
        descent = self.private_step(1 / self.round**2, x) * self.subgradient(x, closure)
        if "previous" in memory:
            following = self.exchange([x, memory["previous"]], descent - memory["descent"])
        else:
            following = self.network.mix(x=x)[0] - descent
        memory["previous"], memory["descent"] = x.clone(), descent
        return following
