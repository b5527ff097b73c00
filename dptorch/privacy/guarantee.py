"""What a run may say about its privacy: a label, an ε, and their adjacency, adversary and assumptions."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dptorch.privacy.accounting.accountants import is_tight, moments_epsilon, tight_epsilon
from dptorch.privacy.accounting.events import Event
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.accounting.spending import Spending
from dptorch.privacy.mechanism import GaussianMechanism

ADJACENCY = {
    "replace": "one record of one agent is replaced; the counts are public",
    "add_remove": "one record of one agent is present, or its place is empty",
}
PERSON_ADJACENCY = {
    "replace": (
        "all the records of one person are replaced by any number of others; the set of ids stays the same, and the "
        "numbers of persons are public"
    ),
    "add_remove": "all the records of one person, however many, are present, or that person's place is empty",
}
AGENT_ADJACENCY = {
    "replace": "all the records of one agent are replaced; the counts are public",
    "add_remove": "all the records of one agent are present, or their places are empty",
}
_ADJACENCY_OF_A_UNIT = {"record": ADJACENCY, "person": PERSON_ADJACENCY, "agent": AGENT_ADJACENCY}
_RECORD_SCOPE = (
    "It covers the messages and the model, for one trial. It does not cover the diagnostics computed from raw data, "
    "tuning, or anything that was fitted on the records before dptorch got them, such as a scaler; trials, sweeps and "
    "comparisons on the same data compose."
)
COORDINATOR_SCOPE = (
    "It covers what the trusted coordinator sends, for one trial. It does not cover the agents' messages to it, "
    "the diagnostics, or their own states or schedules, which model.pt and solution.csv hold; trials and sweeps on "
    "the same input compose."
)
_LOOSE = "At these settings ε is an upper bound, which may lie more than 1% above the true total."
_SEEDED = (
    "The noise is seeded: anyone who has the seed can remove it, and so can anyone who sees the same settings run on "
    "other or changed files. Leave seed out for real data."
)


@dataclass(frozen=True)
class Guarantee:
    """The privacy of one trial of a run.

    Attributes:
        ledger: The releases that have been made. With one, a proof holds.
        delta: The δ at which ε is stated.
        adjacency: How the two inputs differ that the adversary cannot tell apart.
        adversary: Whom the guarantee holds against.
        assumptions: What the proof needs, and the code cannot enforce.
        seeded: Whether the noise follows from a seed.
        claims: Maps a round to the ε that a paper asserts by then.
        remark: What else the user should know.
        scope: What the guarantee covers, and what it does not.
        noise: The mechanism's settings, as ``noise_of`` gives them.
        earlier_releases: The releases of other runs whose results this one has used, by name. They count towards ε.
        test_ledger: The releases that have read the test records instead. ε is that of the worse side.
    """

    ledger: Ledger | None = None
    delta: float | None = None
    adjacency: str | None = None
    adversary: str | None = None
    assumptions: list[str] = field(default_factory=list)
    seeded: bool = False
    claims: Callable[[int], dict[str, float]] | None = None
    remark: str | None = None
    scope: str = _RECORD_SCOPE
    noise: dict[str, str | float] | None = None
    earlier_releases: Mapping[str, tuple[Event, ...]] = field(default_factory=dict)
    test_ledger: Ledger | None = None

    @classmethod
    def of_mechanism(
        cls, mechanism: GaussianMechanism, delta: float, assumptions: list[str], seeded: bool
    ) -> "Guarantee":
        """Return the guarantee that a Gaussian mechanism proves."""
        adjacencies = _ADJACENCY_OF_A_UNIT[mechanism.unit]
        return cls(
            ledger=mechanism.ledger,
            delta=delta,
            adjacency=adjacencies[mechanism.event.adjacency],
            adversary=mechanism.noise.adversary,
            assumptions=assumptions,
            seeded=seeded,
            noise=noise_of(mechanism),
        )

    @property
    def kind(self) -> str:
        """The label: ``certified``, ``conditional``, ``claimed`` or ``none``."""
        if self.ledger is None:
            return "claimed" if self.claims else "none"
        return "conditional" if self.assumptions else "certified"

    @property
    def is_sampled(self) -> bool:
        """Whether the batches are Poisson samples, which makes accounting slow."""
        return self.noise is not None and self.noise["sample_rate"] != 1

    def spent(self) -> dict[str, float]:
        """Return the proven ε so far, by the tight accountant and by the moments accountant."""
        if self.ledger is None:
            return {}
        sides = [self._spent_by(self.ledger)]
        if self.test_ledger is not None and self.test_ledger.most_releases():
            sides.append(self._spent_by(self.test_ledger))
        return {name: max(side[name] for side in sides) for name in sides[0]}

    def _spent_by(self, ledger: Ledger) -> dict[str, float]:
        delta = self.delta or 0.0
        if not self.earlier_releases:
            return {"epsilon": ledger.epsilon(delta), "epsilon_moments": ledger.epsilon_moments(delta)}
        releases = self._with_earlier_releases(ledger)
        return {"epsilon": tight_epsilon(releases, delta), "epsilon_moments": moments_epsilon(releases, delta)}

    def _with_earlier_releases(self, ledger: Ledger) -> Counter[Event]:
        releases = Counter(ledger.most_releases())
        releases.update(event for events in self.earlier_releases.values() for event in events)
        return +releases  # without the events that no agent has made yet

    def spending(self, trials: int) -> Spending | None:
        """Return what this many trials have spent, in the form in which runs compose."""
        if self.ledger is None:
            return None
        change = "one record" if self.adjacency in ADJACENCY.values() else str(self.adjacency)
        on_test_records = self.test_ledger.most_releases() if self.test_ledger else {}
        releases = self.ledger.most_releases()
        return Spending(releases, trials, self.delta or 0.0, change, self.earlier_releases, on_test_records)

    def curves(self, round_: int) -> dict[str, float]:
        """Return the proven and the claimed ε after this round, by the names of their curves."""
        claims = self.claims(round_) if self.claims else {}
        return self.spent() | {f"claimed_{name}": value for name, value in claims.items()}

    def summary(self, round_: int) -> dict[str, Any]:
        """Return the guarantee after this round as plain data."""
        unknown = dict.fromkeys(("epsilon", "epsilon_moments"))
        return {
            "guarantee": self.kind,
            **unknown,
            **self.spent(),
            "delta": self.delta,
            "adjacency": self.adjacency,
            "adversary": self.adversary,
            "assumptions": self.assumptions,
            "scope": None if self.ledger is None else self.scope,
            "noise_source": "seeded" if self.seeded else "secure",
            "noise": self.noise,
            "claimed": None if self.claims is None else unknown | self.claims(round_),
        }

    def brief(self) -> list[str]:
        """Return the sentences that a table's label and ε leave out."""
        lines = self._remarks()
        if self.ledger is None:
            return lines
        lines.append(f"ε is for one trial, at δ = {self.delta:g}, when {self.adjacency}.")
        lines.append(f"It holds against {self.adversary}.")
        lines += self._conditions()
        if self.seeded:
            lines.append("The noise is seeded, so anyone who has the seed can remove it.")
        return lines

    def lines(self, round_: int) -> list[str]:
        """Return the whole guarantee after this round in sentences, of which the first has the label and ε."""
        if self.kind == "none":
            return ["Guarantee: none. This run has no differential privacy.", *self._remarks()]
        figures = self.claims(round_) if self.claims and self.ledger is None else self.spent()
        lines = [f"Guarantee: {self.kind}, ε = {figures['epsilon']:.6g} at δ = {self.delta:g}.", *self._remarks()]
        if self.ledger is not None and self.is_sampled and not self._is_tight(self.ledger):
            lines.append(_LOOSE)
        lines += [f"Adjacency: {self.adjacency}.", f"Adversary: {self.adversary}.", *self._conditions()]
        if self.seeded:
            lines.append(_SEEDED)
        if self.ledger is not None:
            lines.append(self.scope)
        return lines

    def _is_tight(self, ledger: Ledger) -> bool:
        if self.earlier_releases:
            return is_tight(self._with_earlier_releases(ledger), self.delta or 0.0)
        return ledger.is_tight(self.delta or 0.0)

    def _remarks(self) -> list[str]:
        remarks = [self.remark] if self.remark else []
        if self.ledger is not None and self.earlier_releases:
            remarks.append(
                "Warning: that ε includes what the schema cost when it was learned, and so exceeds this run's budget. "
                f"The training alone spends ε = {self.ledger.epsilon(self.delta or 0.0):.6g}."
            )
        return remarks

    def _conditions(self) -> list[str]:
        return [f"It holds only if {assumption}." for assumption in self.assumptions]


def noise_of(mechanism: GaussianMechanism) -> dict[str, str | float]:
    """Return the settings of a mechanism that a summary reports."""
    return {
        "kind": mechanism.noise.description,
        "multiplier": mechanism.event.noise_multiplier,
        "clip": mechanism.clip,
        "sample_rate": mechanism.event.sample_rate,
        "unit": mechanism.unit,
    }
