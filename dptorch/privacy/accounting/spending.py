"""Several runs on the same input compose, and this module gives the ε that they spend together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dptorch.privacy.accounting.accountants import Releases, tight_epsilon
from dptorch.privacy.accounting.events import Event, Gaussian
from dptorch.privacy.accounting.parallel import beyond


@dataclass(frozen=True)
class Spending:
    """This is what one run has spent.

    Attributes:
        releases: The releases of each trial.
        trials: The number of trials.
        delta: The δ at which the run states its ε.
        change: The change of input that the run hides. Only runs that hide the same change compose.
        earlier: The releases of other runs whose results it has used, by name. Each counts once, however many use it.
        on_test_records: The releases that have read the test records, which the others have not.
    """

    releases: Releases
    trials: int
    delta: float
    change: str
    earlier: Mapping[str, tuple[Event, ...]] = field(default_factory=dict)
    on_test_records: Releases = field(default_factory=dict)


def joint_epsilon(runs: Sequence[Spending]) -> tuple[float, float]:
    """Return the ε of all trials of all ``runs`` together, and its δ, which is the largest that any run has.

    If the runs differ in their adjacency, the figure is for the replacement of a record.
    """
    named = {(name, releases) for run in runs for name, releases in run.earlier.items()}
    earlier = Counter(event for _, releases in named for event in releases)
    on_training_records: Counter[Event] = Counter()
    on_test_records: Counter[Event] = Counter()
    for run in runs:
        on_training_records.update({event: count * run.trials for event, count in run.releases.items()})
        on_test_records.update(beyond(run.on_test_records, run.releases))
    sides = [on_training_records + on_test_records]  # one run's test record may be another's training record
    if len(runs) == 1 and on_test_records:
        sides = [on_training_records, on_test_records]
    delta = max(run.delta for run in runs)
    return max(_epsilon(earlier + side, delta) for side in sides), delta


def _epsilon(releases: Releases, delta: float) -> float:
    adjacencies = {event.adjacency for event in releases if isinstance(event, Gaussian)}
    return tight_epsilon(_under_replacement(releases) if len(adjacencies) > 1 else releases, delta)


def _under_replacement(releases: Releases) -> Counter[Event]:
    """Return the same releases, measured against a replacement, which is twice as large a change as a removal."""
    converted: Counter[Event] = Counter()
    for event, count in releases.items():
        if isinstance(event, Gaussian) and event.adjacency == "add_remove":
            event = Gaussian(event.noise_multiplier / 2, event.sample_rate)
        converted += Counter({event: count})
    return converted
