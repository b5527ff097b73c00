"""What the run loop needs of a problem and its algorithm."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor

from dptorch.comm.hooks import TrafficMeter
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.data.schema import Schema
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.guarantee import Guarantee
from dptorch.privacy.noise import Noise


@dataclass(frozen=True)
class Learned:
    """What a prelude has released, at the cost of ``spent`` and of this rank's ``traffic``."""

    schema: Schema
    spent: tuple[Gaussian, ...]
    notes: list[str]
    traffic: tuple[int, int]


class Prelude(Protocol):
    """Releases that a task must be built from. They wait for a folder, in which their keys are saved first."""

    network: Network
    noise: Noise
    conditions: dict[str, object]

    def run(self) -> Learned: ...


@dataclass(kw_only=True)
class Task:
    """Its methods are collective: every rank calls them together.

    ``facts`` are what, beyond the config, a resumed run must share with the first. With ``keeps_data`` each rank
    holds only its own sites' records, and logs on its own.
    """

    config: Config
    rounds: int
    optimizer: AgentOptimizer
    closure: Closure = None
    guarantee: Guarantee
    notes: list[str] = field(default_factory=list)
    facts: dict[str, str | int] = field(default_factory=dict)
    resolved: dict[str, float | None] = field(default_factory=dict)  # keys beside the algorithm's that were left open
    noise_seed: int | None = field(default=None, repr=False)
    keeps_data: bool = False
    log_points: int = 200
    prelude: Prelude | None = None  # with one, this task only stands in for the real one
    ends_by_a_test: bool = False  # ``rounds`` is then a cap

    def __post_init__(self) -> None:
        self.meter = self.network.register_hook(TrafficMeter())

    @property
    def network(self) -> Network:
        return self.optimizer.network

    def prepare(self) -> None:
        """Solve the problem centrally, to measure against. This comes after every check of the input."""

    def metrics(self) -> dict[str, Tensor]:
        """One value for each trial, on the ranks that log."""
        raise NotImplementedError

    def is_done(self) -> bool:
        """Whether the test of optimality passes."""
        return False

    def conclude(self) -> tuple[bool | None, list[str]]:
        """After the last round: whether it converged, if that applies, and what to say of that."""
        return None, []

    def baseline(self) -> dict[str, float]:
        """The metrics of a constant predictor."""
        return {}

    def save(self, folder: Path, writes: bool) -> list[str]:
        """Write the results, and return what the user should be told of them."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.optimizer.flat().clone(),
            "optimizer": self.optimizer.state_dict(),
            "traffic": [self.meter.messages, self.meter.bytes],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        optimizer = self.optimizer
        settings = [{name: group[name] for name in optimizer.defaults} for group in optimizer.param_groups]
        optimizer.assign(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        for group, own in zip(optimizer.param_groups, settings, strict=True):
            group.update(own)
        if optimizer.average_after is not None and optimizer.round <= optimizer.average_after:
            for name in [name for name in optimizer.memory if name.startswith("average")]:
                del optimizer.memory[name]  # a longer run begins its average later
        self.meter.messages, self.meter.bytes = state["traffic"]
