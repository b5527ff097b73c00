"""This module holds Newton's method on exact sums, as multi-site studies use it."""

import torch
from torch import Tensor

from dptorch._utils.symmetric import packed, unpacked
from dptorch.errors import InputError
from dptorch.optim.base.defaults import Situation
from dptorch.optim.base.options import Closure
from dptorch.optim.base.state import State
from dptorch.optim.base.traits import Traits
from dptorch.optim.newton.all_reduce import SummingMethod
from dptorch.problems.linear.optimality import WIDEST
from dptorch.problems.linear.quadratic import Quadratic

_ARMIJO_SHARE = 1e-4  # of the predicted decrease, which a step must achieve
_ROUNDING = 1e-13  # a relative rise of the objective that is put down to rounding
_BACKTRACKING = 4  # a failed step costs a round, so it is cut by more than the usual half
_MOST_ENTRIES = 2e8  # in all the agents' Hessians


class Newton(SummingMethod):
    """The agents sum their values, gradients g and Hessians H at x, and all take the proximal Newton step d.

        d = argmin gᵀd + ½ dᵀHd + the regulariser at x + d

    If the objective has not fallen by the next round, they go back and try a quarter of the step. A squared loss takes
    one round, and a logistic one about eight. The sums reveal each site's Hessian and gradient.

    Reference: Lee, Sun and Saunders, "Proximal Newton-Type Methods for Minimizing Composite Functions", 2014.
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
        backtracks=True,
        remedy="Add a penalty, such as problem.l2=0.001",
    )
    state_spec = {
        "base": State("The last point at which the objective fell"),
        "value": State("The objective there"),
        "direction": State("The step that is being tried from there"),
        "promised": State("The decrease that the model predicts for that step"),
    }

    def _require_suitable(self, situation: Situation) -> None:
        super()._require_suitable(situation)
        self._require_narrow(situation.size)

    def _require_narrow(self, size: int) -> None:
        """Raise an error if the Hessians of ``size`` parameters are too large to send."""
        if size > WIDEST or self.network.agents * self.network.trials * size**2 > _MOST_ENTRIES:
            raise InputError(
                f"newton would send a {size:,} by {size:,} Hessian from each of {self.network.agents:,} agents, which "
                "is too much. Use fewer features, or a gradient method such as extra."
            )

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        objective = self.linear(closure)
        memory = self.memory
        l2 = self.setting("l2")
        if self.round == 1:
            self._require_narrow(x.shape[1])
            self.require_one_start(x)
        terms = [objective.exact_values(x[:, None]), objective.full_gradient(x), packed(objective.hessian(x))]
        widths = [term.shape[1] for term in terms]
        loss, gradient, hessian = self.mean("terms", torch.cat(terms, 1)).split(widths, 1)
        value = loss + (x.abs() * self.setting("l1") + x.square() * l2 / 2).sum(1, keepdim=True)
        step, decrease = self.once(self._newton_step, x, gradient + l2 * x, hessian).split([x.shape[1], 1], 1)
        state = {"base": x.clone(), "value": value, "direction": step, "promised": decrease}
        if "base" in memory:
            # A row whose objective has not fallen enough keeps its old base, with a shorter step.
            up_to_rounding = memory["value"] * (1 + _ROUNDING * memory["value"].sign())
            has_fallen = value <= up_to_rounding - _ARMIJO_SHARE * memory["promised"]
            memory["direction"] = memory["direction"] / _BACKTRACKING
            memory["promised"] = memory["promised"] / _BACKTRACKING
            state = {name: new.where(has_fallen, memory[name]) for name, new in state.items()}
        memory.update(state)
        return memory["base"] + memory["direction"]

    def _newton_step(self, x: Tensor, gradient: Tensor, packed_hessians: Tensor) -> Tensor:
        """Return each row's step, with its predicted decrease as a last column."""
        hessians = unpacked(packed_hessians)
        hessians.diagonal(dim1=1, dim2=2).add_(self.setting("l2"))
        model = Quadratic(hessians, self.setting("l1"))
        target = model.minimise(x, gradient)
        return torch.cat([target - x, model.decrease(x, gradient, target)[:, None]], 1)
