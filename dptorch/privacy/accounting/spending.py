"""Several runs on the same input compose, and this module gives the ε that they spend together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dptorch.privacy.accounting.accountants import Releases, tight_epsilon
from dptorch.privacy.accounting.events import Event, Gaussian


@dataclass(frozen=True)
class Spending:
    """This is what one run has spent.

    Attributes:
        releases: The releases of each trial.
        trials: The number of trials.
        delta: The δ at which the run states its ε.
        change: The change of input that the run hides. Only runs that hide the same change compose.
        earlier: The releases of other runs whose results it has used, by name. Each counts once, however many use it.
    """

    releases: Releases
    trials: int
    delta: float
    change: str
    earlier: Mapping[str, tuple[Event, ...]] = field(default_factory=dict)


def joint_epsilon(runs: Sequence[Spending]) -> tuple[float, float]:
    """Return the ε of all trials of all ``runs`` together, and its δ, which is the largest that any run has.

    If the runs differ in their adjacency, the figure is for the replacement of a record.
    """
    total: Counter[Event] = Counter()
    for run in runs:
        for event, count in run.releases.items():
            total[event] += count * run.trials
    earlier = {(name, releases) for run in runs for name, releases in run.earlier.items()}
    total.update(event for _, releases in earlier for event in releases)
    adjacencies = {event.adjacency for event in total if isinstance(event, Gaussian)}
    if len(adjacencies) > 1:
        total = _under_replacement(total)
    delta = max(run.delta for run in runs)
    return tight_epsilon(total, delta), delta


def _under_replacement(releases: Releases) -> Counter[Event]:
    """Return the same releases, measured against a replacement, which is twice as large a change as a removal."""
    converted: Counter[Event] = Counter()
    for event, count in releases.items():
        if isinstance(event, Gaussian) and event.adjacency == "add_remove":
            event = Gaussian(event.noise_multiplier / 2, event.sample_rate)
        converted += Counter({event: count})
    return converted
