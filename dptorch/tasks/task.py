"""What the trainer needs of a problem and its algorithm."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor

from dptorch._utils.files import write_tensors
from dptorch.comm.hooks import TrafficMeter
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.data.schema import Schema
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.guarantee import Guarantee
from dptorch.privacy.noise import Noise
from dptorch.privacy.one_off_releases import Reserve

MANY_LOG_POINTS = 200
FEW_LOG_POINTS = 20  # for a task whose metrics are costly


@dataclass(frozen=True)
class Learned:
    """The result of private preprocessing.

    Attributes:
        schema: The schema that it found.
        spent: Its releases, which count towards the run's budget.
        notes: What the user should be told of it.
        traffic: The messages and the bytes that this rank sent for it.
        rounds: The rounds that were planned for the training.
    """

    schema: Schema
    spent: tuple[Gaussian, ...]
    notes: list[str]
    traffic: tuple[int, int]
    rounds: int | None = None


class PrivatePreprocessing(Protocol):
    """Noisy releases that must come before a task can be built, such as those that give a private schema.

    Attributes:
        network: The network that carries them.
        noise: Their noise, whose keys a stored run saves before the first message.
        reserve: The releases that it will make.
        conditions: What must be unchanged when a resumed run replays them.
    """

    network: Network
    noise: Noise
    reserve: Reserve
    conditions: dict[str, object]

    def run(self) -> Learned: ...


@dataclass(kw_only=True)
class Solution:
    """What a task has found in its first trial.

    Attributes:
        state: The tensors that model.pt holds.
    """

    state: dict[str, Any]

    def save(self, folder: Path) -> None:
        """Write the solution's files into a run's folder."""
        write_tensors(folder / "model.pt", self.state)

    def tables(self) -> list[tuple[list[str], list[list[Any]]]]:
        """Return the header and the rows of each table that the terminal shows of it."""
        return []


@dataclass(kw_only=True)
class Task:
    """An optimizer with its objective, ready for the first round. Every rank calls the methods together.

    Attributes:
        config: The settings that it was built from.
        rounds: The rounds to take, or their cap if it ``ends_by_a_test``.
        optimizer: The algorithm.
        closure: What the optimizer steps on.
        guarantee: What the run may say about its privacy.
        notes: What the user should be told before the first round.
        facts: What a resumed run must share with the first, beyond the settings, such as a digest of the data.
        resolved: The values that were chosen for open keys outside the algorithm's own.
        noise_seed: The seed of the noise, or None if its keys came from the operating system.
        keeps_data: Whether each rank holds only the records of its own sites, and so logs on its own.
        log_points: About how often the metrics are computed.
        preprocessing: Releases that must be made first. A task that has them only stands in for the real one.
        ends_by_a_test: Whether a test of optimality decides the last round.
    """

    config: Config
    rounds: int
    optimizer: AgentOptimizer
    closure: Closure = None
    guarantee: Guarantee
    notes: list[str] = field(default_factory=list)
    facts: dict[str, str | int] = field(default_factory=dict)
    resolved: dict[str, float | None] = field(default_factory=dict)
    noise_seed: int | None = field(default=None, repr=False)
    keeps_data: bool = False
    log_points: int = MANY_LOG_POINTS
    preprocessing: PrivatePreprocessing | None = None
    ends_by_a_test: bool = False

    def __post_init__(self) -> None:
        self.meter = self.network.register_hook(TrafficMeter())

    @property
    def network(self) -> Network:
        return self.optimizer.network

    @property
    def is_measured_here(self) -> bool:
        """Whether this rank has metrics to report."""
        return self.network.rank == 0 or self.keeps_data

    def prepare(self) -> None:
        """Solve the problem centrally, to measure against. This comes after every check of the input."""

    def metrics(self) -> dict[str, Tensor]:
        """Return each metric with one value for each trial, or nothing on a rank that does not report."""
        raise NotImplementedError

    def status(self) -> str:
        """Return what the progress bar shows after the algorithm's name."""
        return ""

    def is_done(self) -> bool:
        """Return whether the test of optimality passes."""
        return False

    def conclude(self) -> tuple[bool | None, list[str]]:
        """Return whether the finished run has converged, or None if that does not apply, and what to say of it."""
        return None, []

    def baseline(self) -> dict[str, float]:
        """Return the test metrics of a constant predictor."""
        return {}

    def findings(self) -> dict[str, Any]:
        """Return the entries that this kind of task adds to the summary, once it has concluded."""
        return {}

    def public_warnings(self) -> list[str]:
        """Return the warnings on a finished private run that follow from its releases, and so may go with them."""
        return []

    def solution(self) -> Solution | None:
        """Return what the finished run has found, or None on a rank that may not see it."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        """Return all that a checkpoint needs of the task."""
        return {
            "model": self.optimizer.flat().clone(),
            "optimizer": self.optimizer.state_dict(),
            "traffic": [self.meter.messages, self.meter.bytes],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint, but with this run's own learning rate and penalties."""
        optimizer = self.optimizer
        settings_by_group = [{name: group[name] for name in optimizer.defaults} for group in optimizer.param_groups]
        optimizer.assign(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        for group, settings in zip(optimizer.param_groups, settings_by_group, strict=True):
            group.update(settings)
        optimizer.forget_premature_average()
        self.meter.messages, self.meter.bytes = state["traffic"]
