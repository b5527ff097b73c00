"""This module holds SCAFFOLD, which removes the clients' drift from federated averaging."""

from dataclasses import replace

import torch
from torch import Tensor

from dptorch.optim.base.defaults import Defaults, Situation, rounded
from dptorch.optim.base.optimizer import per_step
from dptorch.optim.base.options import Closure
from dptorch.optim.base.state import State
from dptorch.optim.federated.base import Federated

_STEPS_IN_A_ROUND = 2  # the local steps together are at most this many plain steps long


class Scaffold(Federated):
    """The local steps correct their drift by control variates: c_i at client i, and their mean c over all n agents.

        y ← prox(y − λ_k (g + c − c_i)), K times;    e_i = (x − y)/(Kλ_k) − c
        c_i ← c_i + e_i,    c ← c + Σ e_i/n,    x ← the mean of y

    The sum and the mean are over the replies. A client whose reply is lost keeps its old c_i. The variates follow from
    the steps, so they are no further releases.

    Reference: Karimireddy, Kale, Mohri, Reddi, Stich and Suresh, "SCAFFOLD: Stochastic Controlled Averaging for
    Federated Learning", 2020.
    """

    traits = replace(Federated.traits, messages="2 each way", exact=True)
    state_spec = {"own_variate": State("The client's control variate c_i"), "variate": State("Their mean c")}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory = self.memory
        x = x.clone()
        own = memory.get("own_variate", torch.zeros_like(x))
        common = memory.get("variate", torch.zeros_like(x))
        y, direction = self._local_steps(x, closure, None, lambda _: common - own, proximal=True, sums_directions=True)
        if self.has_l1 or not self._sums_directions:  # the move of a proximal step is part of its direction
            change = per_step(x - y, self.releases_per_round * self.step_size()) - common
        else:
            change = direction / self.releases_per_round - common
        is_heard, share_heard = self.network.replies(x.dtype)
        memory["own_variate"] = own + change.where(is_heard, 0.0)
        memory["variate"] = common + share_heard * self.network.average("c", change)
        return self.average(x, y, closure, None)

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        if situation.signal is None:  # a step that suits the noise already allows for all the local steps
            local_steps = cls.traits.count_releases(situation.settings)
            defaults.settings["lr"] = rounded(situation.step(1.0) * min(_STEPS_IN_A_ROUND / local_steps, 1))
        return defaults
