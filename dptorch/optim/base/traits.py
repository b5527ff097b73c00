"""What an algorithm declares about itself. Other code reads this, and never the algorithm's name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, TypeVar

MessageForm = Literal["state", "stepped state", "pushed shares", "masked state", "masked pair"]
Condition = Literal[
    "links", "sleep", "loss", "delay", "leaving", "matching", "trace", "one_peer", "compression", "byzantine", "clients"
]
CHANGES: tuple[Condition, ...] = ("links", "sleep", "leaving", "matching", "trace", "one_peer")
"""Those under which the weights change, and stay doubly stochastic."""
OUTAGES: tuple[Condition, ...] = ("links", "sleep", "loss", "delay", "matching", "trace")
"""Those under which messages of a fixed graph fail to arrive, or come late."""
T = TypeVar("T")


@dataclass(frozen=True)
class Traits:
    """What an algorithm declares about itself. ``check_algorithm`` holds it to that.

    Args:
        solves: ``learning`` on records, the ``cloud`` problem or ``charging``.
        links: The graphs that it takes, or the coordinator that it needs. Of a trusted coordinator only the outgoing
            messages are protected, so the agents add less noise.
        needs: What it asks of a loss, in words.
        messages: How many it sends on a link in a round, in words.
        l1: How it treats the ℓ1 term.
        budget: Whether a privacy budget is ``certified``, only ``claimed`` by its paper, or ``refused``.
        refusal: Why it cannot go through ``make_private``, with the remedy.
        releases: The gradients that an agent takes in a round: a number, or the key that holds it.
        exact: Whether it ends at the optimum and not just near it. Subgradients of ℓ1 never do.
        scheduled: Whether it takes the keys ``lr``, ``decay``, ``decay_after`` and ``average``.
        batches: Whether it takes mini-batches.
        sums_exactly: Whether its gradients enter one exact sum as they are, so that cancelling noise vanishes whole.
        survives: The conditions of a network under which it still does all this. It is refused under any other.
        most_rounds: The cap on a run that goes on until it is optimal, if the usual one does not suit it.
        inference: Whether an unpenalised run also reports standard errors.
        message_form: What the attacks may assume of its messages, if they apply.
        caveat: What a user should be told when its run has no proven guarantee.
        remedy: What to do when it diverges.
    """

    solves: Literal["learning", "cloud", "charging"] = "learning"
    links: Literal["undirected", "directed", "coordinator", "trusted coordinator"] = "undirected"
    needs: str = "gradients"
    messages: str = "1"
    l1: Literal["proximal", "subgradient", "by values"] | None = "subgradient"
    budget: Literal["certified", "claimed", "refused"] = "certified"
    refusal: str | None = None
    releases: int | str = 1
    exact: bool = False
    scheduled: bool = True
    batches: bool = True
    sums_exactly: bool = False
    most_rounds: int | None = None
    inference: bool = False
    message_form: MessageForm | None = None
    caveat: str | None = None
    remedy: str = "Lower algorithm.lr"
    survives: tuple[Condition, ...] = ()

    @property
    def uses_graph(self) -> bool:
        return self.links in ("undirected", "directed")

    @property
    def trusts_coordinator(self) -> bool:
        return self.links == "trusted coordinator"

    @property
    def hides_gradients(self) -> bool:
        return self.message_form in ("masked state", "masked pair")

    @property
    def privacy_refusal(self) -> str | None:
        if self.budget == "certified" and self.solves == "learning":
            return None
        return self.refusal or "it does not read its data through the mechanism"

    def count_releases(self, settings: Mapping[str, Any]) -> int:
        return (settings.get(self.releases) or 1) if isinstance(self.releases, str) else self.releases


class TraitView(Generic[T]):
    """A class attribute that follows from the class's traits."""

    def __init__(self, read: Callable[[Traits], T]) -> None:
        self._read = read

    def __get__(self, instance: object, owner: Any) -> T:
        return self._read(owner.traits)


def with_plain_attributes(traits: Traits, attributes: Mapping[str, object]) -> Traits:
    """A subclass may set ``uses_graph``, ``refuses_privacy`` and the like in place of its traits."""
    if attributes.get("uses_graph") is (not traits.uses_graph):
        traits = replace(traits, links="coordinator" if traits.uses_graph else "undirected")
    if attributes.get("needs_symmetry") is False and traits.uses_graph:
        traits = replace(traits, links="directed")
    if isinstance(proximal := attributes.get("proximal"), bool):
        traits = replace(traits, l1="proximal" if proximal else "subgradient")
    if isinstance(releases := attributes.get("releases_per_round"), int):
        traits = replace(traits, releases=releases)
    if isinstance(refusal := attributes.get("refuses_privacy", False), str | None):
        traits = replace(traits, budget="refused" if refusal else "certified", refusal=refusal)
    return traits
