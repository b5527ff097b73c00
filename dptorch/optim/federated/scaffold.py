"""SCAFFOLD, by Karimireddy and others."""

from dataclasses import replace

import torch
from torch import Tensor

from dptorch.optim.base.defaults import Situation, rounded
from dptorch.optim.base.options import Closure
from dptorch.optim.federated.base import Federated


class Scaffold(Federated):
    """Local steps that correct their drift by control variates: c_i at client i, and their mean c over all n agents.

        y ← prox(y − λ_k (g + c − c_i)), K times;    e_i = (x − y)/(Kλ_k) − c
        c_i ← c_i + e_i,    c ← c + Σ e_i/n,    x ← the mean of y

    The sum and the mean are over the replies. A client whose reply is lost keeps its old c_i. The variates follow from
    the steps, so they are no further releases.
    """

    traits = replace(Federated.traits, messages="2 each way", exact=True)

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        defaults, steps = super().default_settings(situation), cls.traits.count_releases(situation.settings)
        return defaults | {"lr": rounded(defaults["lr"] * min(2 / steps, 1))}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        x, memory, network = x.clone(), self.memory, self.network
        own, common = (memory.get(name, torch.zeros_like(x)) for name in ("own_variate", "variate"))
        y = self.descend(x, closure, None, lambda _: common - own)
        change = (x - y) / (self.releases_per_round * self.step_size()) - common
        is_heard, share = network.replies(x.dtype)
        memory["own_variate"] = own + change.where(is_heard, 0.0)
        memory["variate"] = common + share * network.average("c", change)
        return self.average(x, y, closure, None)
