"""A run's guarantee, as its result shows it."""

from typing import Any

_ROUNDING = 1e-6  # two values of ε with a smaller relative difference count as equal


class PrivacyReport(dict[str, Any]):
    """The guarantee of a run. It is the dictionary ``privacy`` of summary.json, which also prints as sentences."""

    @property
    def kind(self) -> str:
        """``certified``, ``conditional`` on its assumptions, only ``claimed`` by a paper, or ``none``."""
        return self["guarantee"]

    @property
    def epsilon(self) -> float | None:
        """The proven ε of one trial, or None if there is no proof."""
        return self["epsilon"]

    @property
    def delta(self) -> float | None:
        """The δ that goes with it."""
        return self["delta"]

    @property
    def assumptions(self) -> list[str]:
        """What the proof needs, and the code could not enforce."""
        return self["assumptions"]

    def lines(self) -> list[str]:
        """Return the guarantee in sentences."""
        if self.kind == "none":
            return ["Guarantee: none. This run has no differential privacy."]
        epsilon = self["claimed"]["epsilon"] if self.kind == "claimed" else self.epsilon
        lines = [f"Guarantee: {self.kind}, ε = {epsilon:.6g} at δ = {self.delta:g}."]
        if self.kind == "claimed":
            lines.append("That is a paper's claim, and no proof backs it.")
        together = self.get("epsilon_of_all_trials")
        if together and self.epsilon and together > self.epsilon * (1 + _ROUNDING):
            lines.append(f"That is for one trial. Together the trials spend ε = {together:.6g}.")
        lines += [f"Adjacency: {self['adjacency']}.", f"Adversary: {self['adversary']}."]
        lines += [f"It holds only if {assumption}." for assumption in self.assumptions]
        if self["noise_source"] == "seeded":
            lines.append("The noise is seeded, so anyone who has the seed can remove it.")
        return lines

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
