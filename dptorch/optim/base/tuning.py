"""A private linear model's clip and step, from public figures alone.

With N records, d weights, S = E‖x‖² and the target's scale u, the whole run's noise on the mean gradient is
s = 2C/p for a clip C, where p = Nμ/κ is its precision. The quality q = p/√(dS) then sets

    C = u√S · min(c·(q/100)^⅓, cap)        step = min(top, D·u/(T·s)) / √S

for T releases. The short step is the regulariser: the noise wanders about as far as the optimum is likely to lie.
"""

import math
from dataclasses import dataclass, field

from dptorch.optim.base.defaults import rounded

WEAK_QUALITY = 4.0  # below it, the tables that were tried lose a third or more of what a model could gain
_SHORTENED = 0.7  # rows are shortened to this share of their typical norm


@dataclass(frozen=True)
class Rule:
    """With ``shortens``, each record's gradient is first multiplied by min(1, R/‖x‖), and R stands for u√S. That factor
    ignores the label, whereas clipping alone biases a weak signal on rows of unequal length."""

    gain: float
    cap: float
    top: float
    distance: float
    average: float
    shortens: bool = False


RULES = {
    "squared": Rule(0.8, 3.0, 1.0, 0.6, 0.5),
    "absolute": Rule(0.8, 1.0, 0.5, 0.6, 0.5),
    "logistic": Rule(1.55, 1.0, 8.0, 1.4, 0.75, shortens=True),
    "multinomial": Rule(1.45, 1.0, 8.0, 2.5, 0.75, shortens=True),
    "hinge": Rule(1.45, 1.0, 2.0, 1.5, 0.75, shortens=True),
}


@dataclass(frozen=True)
class Signal:
    """``records_in_a_unit`` is above 1 when whole agents are protected."""

    loss: str
    target_scale: float
    squared_norm: float
    size: int
    precision: float
    releases: int
    records_in_a_unit: float | None = None

    @property
    def quality(self) -> float:
        return self.precision * math.sqrt((self.records_in_a_unit or 1) / (self.size * self.squared_norm))

    def clip(self, rule: Rule, norm: float) -> tuple[float, float | None]:
        """C and R, for rows of a typical ``norm``."""
        units = norm * (self.target_scale if self.loss == "squared" else 1.0)
        if self.records_in_a_unit:  # an agent's mean gradient is mostly its records' noise
            return rounded(units / 3 / math.sqrt(self.records_in_a_unit)), None
        share = min(rule.gain * (self.quality / 100) ** (1 / 3), rule.cap)
        if rule.shortens:
            return rounded(_SHORTENED * units * share), rounded(_SHORTENED * norm)
        return rounded(units * share), None

    def step_for_the_noise(self, distance: float, clip: float) -> float:
        """D·u/(T·s)."""
        return distance * self.target_scale * self.precision / (self.releases * 2 * clip)

    def longest_step(self, rule: Rule) -> float:
        """top/√S. A gradient that does not grow with the target needs a step that does."""
        return rule.top * (self.target_scale if self.loss == "absolute" else 1.0) / math.sqrt(self.squared_norm)


@dataclass(frozen=True)
class Tuning:
    clip: float
    row_norm: float | None = None
    settings: dict[str, float] = field(default_factory=dict)
