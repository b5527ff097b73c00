"""An algorithm declares its traits here. Other code reads those, and never the algorithm's name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from dptorch.problems.losses import Loss

MessageForm = Literal["state", "stepped state", "pushed shares", "masked state", "masked pair"]
Condition = Literal[
    "links", "sleep", "loss", "delay", "leaving", "matching", "trace", "one_peer", "compression", "byzantine", "clients"
]
CHANGES: tuple[Condition, ...] = ("links", "sleep", "leaving", "matching", "trace", "one_peer")
"""Under these conditions the mixing weights are time-varying, but stay doubly stochastic."""
OUTAGES: tuple[Condition, ...] = ("links", "sleep", "loss", "delay", "matching", "trace")
"""Under these conditions the messages of a fixed graph fail to arrive, or come late."""
T = TypeVar("T")


@dataclass(frozen=True)
class Traits:
    """This is what an algorithm declares about itself. ``check_algorithm`` holds it to that.

    Args:
        solves: What it solves: ``learning`` on records, the ``cloud`` problem or ``charging``.
        links: The graphs that it takes, or the coordinator that it needs. A trusted coordinator means central DP:
            only its outgoing messages are protected, so the agents add less noise.
        needs: What it asks of a loss, in words.
        messages: How many it sends on a link in a round, in words.
        l1: How it treats the ℓ1 term.
        budget: Whether a privacy budget is ``certified``, only ``claimed`` by its paper, or ``refused``.
        refusal: Why it cannot go through ``make_private``, with the remedy.
        releases: The gradients that an agent takes in a round: a number, or the key that holds it.
        exact: Whether it ends at the optimum and not just near it. Subgradients of ℓ1 never do.
        scheduled: Whether it takes the keys ``lr``, ``decay``, ``decay_after`` and ``average``.
        batches: Whether it takes mini-batches.
        sums_exactly: Whether its gradients enter one exact sum as they are, so that correlated noise cancels in full.
        survives: The conditions of a network under which it still does all this. It is refused under any other.
        most_rounds: The cap on a run that goes on until it is optimal, if the usual one does not suit it.
        inference: Whether an unpenalised run also reports standard errors.
        backtracks: Whether it tries steps and takes them back, so that a rise of the objective is no divergence.
        message_form: What the attacks may assume of its messages, if they apply.
        caveat: What a user should be told when its run has no proven guarantee.
        remedy: What to do when it diverges.
        private_rounds: The rounds of a private run that is given none: a number, or a function of the ``Loss``, which
            is None for a module. By default it is that of the base class, or else 200.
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
    private_rounds: int | Callable[[Loss | None], int] | None = None
    backtracks: bool = False

    @property
    def uses_graph(self) -> bool:
        """Return whether the agents talk along a graph, and not to a coordinator."""
        return self.links in ("undirected", "directed")

    @property
    def trusts_coordinator(self) -> bool:
        """Return whether the coordinator may see the agents' gradients."""
        return self.links == "trusted coordinator"

    @property
    def hides_gradients(self) -> bool:
        """Return whether its messages mask the gradients by private weights."""
        return self.message_form in ("masked state", "masked pair")

    @property
    def privacy_refusal(self) -> str | None:
        """Return why it cannot go through ``make_private``, or None if it can."""
        if self.budget == "certified" and self.solves == "learning":
            return None
        return self.refusal or "it does not read its data through the mechanism"

    def count_releases(self, settings: Mapping[str, Any]) -> int:
        """Return the number of gradients that an agent takes in a round, under these settings."""
        if isinstance(self.releases, str):
            return settings.get(self.releases) or 1
        return self.releases


class TraitView(Generic[T]):
    """This descriptor is a class attribute that follows from the class's traits."""

    def __init__(self, read: Callable[[Traits], T]) -> None:
        self._read = read

    def __get__(self, instance: object, owner: Any) -> T:
        return self._read(owner.traits)
