"""Newton's method on exact sums, as multi-site studies use it."""

import torch
from torch import Tensor

from dptorch._utils.symmetric import packed, unpacked
from dptorch.errors import InputError
from dptorch.optim.base.defaults import Situation
from dptorch.optim.base.options import Closure
from dptorch.optim.base.traits import Traits
from dptorch.optim.newton.all_reduce import SummingMethod
from dptorch.problems.linear.optimality import WIDEST
from dptorch.problems.linear.quadratic import Quadratic

_SUFFICIENT, _ROUNDING, _SHORTENING = 1e-4, 1e-13, 4
_MOST_ENTRIES = 2e8


class Newton(SummingMethod):
    """The agents sum their values, gradients g and Hessians H at x, and all take the proximal Newton step

        d = argmin gᵀd + ½ dᵀHd + the regulariser at x + d

    If the objective has not fallen by the next round, they go back and try a quarter of the step. A squared loss takes
    one round, and a logistic one about eight. The sums reveal each site's Hessian and gradient.
    """

    traits = Traits(
        links="directed",
        needs="Hessians",
        messages="1 each way, on a tree",
        l1="proximal",
        budget="refused",
        refusal="newton sums exact Hessians. Use dp_newton",
        exact=True,
        scheduled=False,
        batches=False,
        most_rounds=100,
        inference=True,
        remedy="Add a penalty, such as problem.l2=0.001",
    )

    def fit_to(self, situation: Situation) -> None:
        super().fit_to(situation)
        self._require_narrow(situation.size)

    def _require_narrow(self, size: int) -> None:
        if size > WIDEST or self.network.agents * self.network.trials * size**2 > _MOST_ENTRIES:
            raise InputError(
                f"newton would send a {size:,} by {size:,} Hessian from each of {self.network.agents:,} agents, which "
                "is too much. Use fewer features, or a gradient method such as extra."
            )

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        objective, memory, l2 = self.linear(closure), self.memory, self.setting("l2")
        if self.round == 1:
            self._require_narrow(x.shape[1])
            self.require_one_start(x)
        terms = [objective.exact_values(x[:, None]), objective.full_gradient(x), packed(objective.hessian(x))]
        loss, gradient, hessian = self.mean("terms", torch.cat(terms, 1)).split([term.shape[1] for term in terms], 1)
        value = loss + (x.abs() * self.setting("l1") + x.square() * l2 / 2).sum(1, keepdim=True)
        step, promised = self.once(self._step, x, gradient + l2 * x, hessian).split([x.shape[1], 1], 1)
        found = {"base": x.clone(), "value": value, "direction": step, "promised": promised}
        if "base" in memory:
            fell = value <= memory["value"] * (1 + _ROUNDING) - _SUFFICIENT * memory["promised"]
            for name in ("direction", "promised"):
                memory[name] = memory[name] / _SHORTENING
            found = {name: new.where(fell, memory[name]) for name, new in found.items()}
        memory.update(found)
        return memory["base"] + memory["direction"]

    def _step(self, x: Tensor, gradient: Tensor, triangles: Tensor) -> Tensor:
        """With the decrease that it promises in a last column."""
        hessians = unpacked(triangles)
        hessians.diagonal(dim1=1, dim2=2).add_(self.setting("l2"))
        model = Quadratic(hessians, self.setting("l1"))
        target = model.minimise(x, gradient)
        return torch.cat([target - x, model.decrease(x, gradient, target)[:, None]], 1)
