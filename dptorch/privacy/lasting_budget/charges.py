"""A charge is what one run costs a data set's lasting budget, in the terms of that budget."""

from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import Any

from dptorch.errors import InputError
from dptorch.privacy.accounting.accountants import Releases
from dptorch.privacy.accounting.events import Event, Gaussian, Pure

_EVENT_CLASSES = {"Gaussian": Gaussian, "Pure": Pure}
_SAME_PERSON = "a record that is replaced stays with the same person"


@dataclass(frozen=True)
class Terms:
    """These are the size of a lasting budget, and the change of the data that it hides."""

    epsilon: float
    delta: float
    unit: str
    adjacency: str


@dataclass(frozen=True)
class Charge:
    """This is all that a run will release, with the conditions under which that is private.

    Attributes:
        run: The run in words, for whoever reads the ledger.
        releases: The releases of all its trials together.
        unit: What the releases protect.
        adjacency: How adjacent data sets differ.
        grouping: How records are grouped into persons or agents, in words. It is empty for single records.
        noise: The kind of noise: ``independent``, ``cancelling`` or ``curator``.
        adversaries: Whom the guarantee holds against. A run that was resumed in another launch may have several.
        assumptions: What the guarantee assumes.
        is_seeded: Whether the noise follows from a seed.
    """

    run: str
    releases: Releases
    unit: str = "record"
    adjacency: str = "replace"
    grouping: str = ""
    noise: str = "independent"
    adversaries: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    is_seeded: bool = False

    def under(self, terms: Terms) -> "Charge":
        """Return this charge for a budget's unit and adjacency, or raise an error if no proof carries it over."""
        charge = self
        if self.adjacency == "add_remove" and terms.adjacency == "replace":
            charge = replace(charge, releases=under_replacement(self.releases), adjacency="replace")
        if charge.adjacency != terms.adjacency:
            raise InputError(
                "The ledger hides whether a record is there at all, and this run takes the counts to be public. Give "
                "it privacy.adjacency=add_remove."
            )
        if self.unit == terms.unit:
            return charge
        # Replacing one record is one way to replace all those of its owner. Removing one does not remove the owner.
        if terms.unit != "record" or terms.adjacency != "replace":
            raise InputError(
                f"The ledger protects each {terms.unit}, and this run's guarantee for each {self.unit} does not imply "
                f"that. Give it privacy.unit={terms.unit}."
            )
        assumptions = (*charge.assumptions, _SAME_PERSON) if self.unit == "person" else charge.assumptions
        return replace(charge, unit="record", grouping="", assumptions=assumptions)

    def covers(self, releases: Releases) -> bool:
        """Return whether each of these releases is among the charged ones."""
        return Counter(releases) <= Counter(self.releases)

    def with_caveats_of(self, other: "Charge") -> "Charge":
        """Return this charge with the adversaries and the assumptions of both."""
        return replace(
            self,
            adversaries=tuple(dict.fromkeys(self.adversaries + other.adversaries)),
            assumptions=tuple(dict.fromkeys(self.assumptions + other.assumptions)),
            is_seeded=self.is_seeded or other.is_seeded,
        )

    def to_json(self) -> dict[str, Any]:
        """Return the charge in the types of JSON."""
        releases = [[type(event).__name__, asdict(event), int(count)] for event, count in self.releases.items()]
        return vars(self) | {"releases": releases}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Charge":
        """Return the charge that ``to_json`` has described."""
        releases = {_EVENT_CLASSES[kind](**values): count for kind, values, count in stored["releases"]}
        caveats = {name: tuple(stored[name]) for name in ("adversaries", "assumptions")}
        fields: dict[str, Any] = stored | caveats | {"releases": releases}
        return cls(**fields)


def under_replacement(releases: Releases) -> Releases:
    """Return releases under ``add_remove`` as measured against a replacement, which is a removal and an addition."""
    converted: Counter[Event] = Counter()
    for event, count in releases.items():
        if isinstance(event, Pure):
            converted[Pure(2 * event.epsilon)] += count
        else:
            converted[Gaussian(event.noise_multiplier / 2, event.sample_rate)] += count
    return converted
