"""The rounds of a run, with its logs, checkpoints and stop signals."""

import math
import time
from pathlib import Path

import torch

from dptorch.errors import Diverged, Interrupted
from dptorch.tasks.learning.stopping import is_test_round
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.checkpoints import Checkpoints
from dptorch.training.reports.tensorboard import Board
from dptorch.training.reports.terminal import progress
from dptorch.training.resuming import fingerprint, restore
from dptorch.training.signals import Halting

_DIVERGED_NORM = 1e15
_DIVERGED_GROWTH = 1e8
_SAMPLED_EPSILON_POINTS = 10  # accounting with sampling takes up to a second


class Loop:
    def __init__(self, task: Task, folder: Path, world: World) -> None:
        self.task, self.folder, self.world = task, folder, world
        self.checkpoints = Checkpoints(folder, world)
        self.history: list[tuple[int, dict[str, float]]] = []
        self.latest: dict[str, torch.Tensor] = {}
        self.seconds, self._halting = 0.0, Halting(task.network, world)
        self._stride = task.config.log_every or math.ceil(task.rounds / task.log_points)
        self._fingerprint = fingerprint(task)

    def resume(self) -> list[str]:
        """Load the newest checkpoint, if there is one, and return notes for the user."""
        state = restore(self.task, self.checkpoints, self.world)
        if state is None:
            return ["no round had been run, so starting from the beginning"]
        self.history, self.seconds = state["history"], state["seconds"]
        return [*self.checkpoints.skipped, f"resuming after round {state['round']}"]

    def run(self, board: Board | None) -> None:
        task, optimizer, every = self.task, self.task.optimizer, self.task.config.checkpoint_every
        if board:
            for point in self.history:
                board.scalars(*point)
        with self._halting.catching_signals(), progress(task.config.algorithm.name, task.rounds) as advance:
            if optimizer.round == 0:  # every rank's keys are on disk before the first message
                self._save()
                self.checkpoints.started.touch()
            self._end_if_done()
            if optimizer.round == task.rounds:  # only the results are left to write
                self.latest = task.metrics()
            self._mark = self._halting.saved_at = time.perf_counter()
            for round_ in range(optimizer.round + 1, task.rounds + 1):
                optimizer.step(task.closure)
                self._end_if_done()
                logs = self._is_log_round(round_) or round_ in (1, task.rounds)
                checks = logs or round_ < 1000 or round_ % 8 == 0  # a check costs a tenth of a small round
                if checks and not torch.linalg.vector_norm(optimizer.flat()).item() < _DIVERGED_NORM:
                    self._diverged("the iterates are no longer finite or of any sensible size")
                if logs:
                    self._log(board)
                if checks:
                    advance(round_)
                stop, due = self._halting.decide(round_)
                if stop or (round_ % every == 0 if every else due) or round_ == task.rounds:
                    self._save()
                if stop and round_ < task.rounds:
                    raise Interrupted(
                        f"Stopped after round {round_}. Continue with resume=true out={self.folder}.", stop
                    )
                if round_ == task.rounds:
                    break

    def _end_if_done(self) -> None:
        task = self.task
        if task.ends_by_a_test and is_test_round(task.optimizer.round) and task.is_done():
            task.rounds = task.optimizer.round

    def _is_log_round(self, round_: int) -> bool:
        """If the end is not known, the points thin out as the run goes on."""
        if self.task.ends_by_a_test and not self.task.config.log_every:
            return is_test_round(round_, 32 if self.task.log_points > 100 else 4)
        return round_ % self._stride == 0

    def _log(self, board: Board | None) -> None:
        task, round_ = self.task, self.task.optimizer.round
        self.latest = task.metrics()
        point = {f"metrics/{name}": float(values.mean()) for name, values in self.latest.items()}
        point |= _spreads(self.latest)
        point |= {f"traffic/{name}": float(total) for name, total in self.traffic().items()}
        spacing = self._stride * math.ceil(task.rounds / self._stride / _SAMPLED_EPSILON_POINTS)
        if board and (not task.guarantee.is_sampled or round_ % spacing == 0 or round_ == task.rounds):
            point |= {f"privacy/{name}": value for name, value in task.guarantee.curves(round_).items()}
        self.history.append((round_, point))
        if board:
            board.scalars(round_, point)
        if task.guarantee.ledger is None:  # a private run may not stop on what it sees of the raw data
            first, now = (values.get("metrics/objective", 0.0) for values in (self.history[0][1], point))
            if not now < _DIVERGED_GROWTH * (abs(first) + 1):
                self._diverged(f"the objective grew from {first:.3g} to {now:.3g}")

    def traffic(self) -> dict[str, int]:
        counts = self.task.network.all_gather([self.task.meter.messages, self.task.meter.bytes])
        return {"messages": sum(count[0] for count in counts), "bytes": sum(count[1] for count in counts)}

    def _diverged(self, sign: str) -> None:
        task = self.task
        remedy = "Set algorithm.robust" if task.config.byzantine.agents else task.optimizer.traits.remedy
        raise Diverged(
            f"{task.config.algorithm.name} diverged in round {task.optimizer.round}: {sign}. "
            f"{remedy}, or scale the features with data.scale=standard. "
            f"The logs are in {self.folder}."
        )

    def _save(self) -> None:
        task, round_ = self.task, self.task.optimizer.round
        if round_:
            self.seconds += (now := time.perf_counter()) - self._mark
            self._mark = self._halting.saved_at = now
        extras = {"fingerprint": self._fingerprint, "history": self.history, "seconds": self.seconds}
        self.checkpoints.save(round_, task.state_dict() | extras)
        task.network.all_gather(None)
        self.checkpoints.prune(round_)


def _spreads(metrics: dict[str, torch.Tensor]) -> dict[str, float]:
    """The ends of the middle 80% of the trials."""
    found: dict[str, float] = {}
    for name, values in metrics.items():
        if len(values) > 1:
            ends = values.double().cpu().quantile(torch.tensor([0.1, 0.9], dtype=torch.float64)).tolist()
            found |= {f"spread/{name}_low": ends[0], f"spread/{name}_high": ends[1]}
    return found
