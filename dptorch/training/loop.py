"""The rounds of a run, with its log points and its test for divergence."""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from dptorch.errors import Diverged
from dptorch.tasks.learning.stopping import is_test_round
from dptorch.tasks.task import MANY_LOG_POINTS, Task
from dptorch.training.checkpointer import Checkpointer, LoopState
from dptorch.training.reports.record import History
from dptorch.training.reports.reporter import Reporter
from dptorch.training.reports.tensorboard import Board

_DIVERGED_NORM = 1e15
_DIVERGED_GROWTH = 1e8  # of the objective
# Looking at the iterates costs a tenth of a small round, so a long run does it only now and then.
_ROUNDS_ALWAYS_CHECKED = 1000
_ROUNDS_BETWEEN_CHECKS = 8
_SAMPLED_EPSILON_POINTS = 10  # accounting with Poisson sampling takes up to a second for each
# A run whose end is not known logs this often for each doubling of its rounds.
_MANY_POINTS_PER_DOUBLING = 32
_FEW_POINTS_PER_DOUBLING = 4
_BAND = (0.1, 0.9)  # the quantiles of the trials between which a figure shades


class Loop:
    """Steps a task's optimizer to the end. Every rank runs it together.

    Attributes:
        state: The log points so far, and the seconds that the rounds have taken.
        latest_metrics: The metrics of the last log point, with one value for each trial.
    """

    def __init__(
        self, task: Task, reporter: Reporter, checkpointer: Checkpointer | None = None, board: Board | None = None
    ) -> None:
        self.task = task
        self.state = LoopState() if checkpointer is None else checkpointer.state
        self.latest_metrics: dict[str, Tensor] = {}
        self._reporter = reporter
        self._checkpointer = checkpointer
        self._board = board
        self._rounds_between_points = task.config.log_every or math.ceil(task.rounds / task.log_points)

    def run(self) -> None:
        """Take the rounds that are left."""
        task = self.task
        checkpointer = self._checkpointer
        if self._board:
            for round_, point in self.state.points:
                self._board.scalars(round_, point)
        checkpointing = nullcontext() if checkpointer is None else checkpointer.running()
        progress = self._reporter.progress(lambda: task.config.algorithm.name + task.status(), task.rounds)
        with checkpointing, progress as advance:
            self._end_if_optimal()
            if task.optimizer.round == task.rounds:  # a resumed run may have only its results left to write
                self.latest_metrics = task.metrics()
            self.state.start_the_clock()
            for round_ in range(task.optimizer.round + 1, task.rounds + 1):
                task.optimizer.step(task.closure)
                self._end_if_optimal()
                is_logged = self._is_log_round(round_)
                if is_logged or round_ < _ROUNDS_ALWAYS_CHECKED or round_ % _ROUNDS_BETWEEN_CHECKS == 0:
                    self._require_sensible_iterates()
                    advance(round_)
                if is_logged:
                    self._log(round_)
                if checkpointer is not None:
                    checkpointer.after_round(round_)
                if round_ == task.rounds:
                    break
        if checkpointer is None:
            self.state.read_the_clock()

    def _end_if_optimal(self) -> None:
        task = self.task
        if task.ends_by_a_test and is_test_round(task.optimizer.round) and task.is_done():
            task.rounds = task.optimizer.round

    def _is_log_round(self, round_: int) -> bool:
        """Return whether to compute the metrics. If the end is not known, the points thin out as the run goes on."""
        task = self.task
        if round_ in (1, task.rounds):
            return True
        if task.ends_by_a_test and not task.config.log_every:
            is_cheap = task.log_points == MANY_LOG_POINTS
            return is_test_round(round_, _MANY_POINTS_PER_DOUBLING if is_cheap else _FEW_POINTS_PER_DOUBLING)
        return round_ % self._rounds_between_points == 0

    def _log(self, round_: int) -> None:
        task = self.task
        self.latest_metrics = task.metrics()
        point = {f"metrics/{name}": float(values.mean()) for name, values in self.latest_metrics.items()}
        point |= _bands(self.latest_metrics)
        point |= {f"traffic/{name}": float(total) for name, total in self.traffic().items()}
        if task.is_measured_here and self._logs_epsilon(round_):
            point |= {f"privacy/{name}": value for name, value in task.guarantee.curves(round_).items()}
        self.state.points.append((round_, point))
        if self._board:
            self._board.scalars(round_, point)
        # A private run may not stop on what it sees of the raw data.
        if task.guarantee.ledger is None and not task.optimizer.traits.backtracks:
            self._require_a_bounded_objective()

    def _logs_epsilon(self, round_: int) -> bool:
        task = self.task
        if not task.guarantee.is_sampled or round_ == task.rounds:
            return True
        points = task.rounds / self._rounds_between_points
        return round_ % (self._rounds_between_points * math.ceil(points / _SAMPLED_EPSILON_POINTS)) == 0

    def traffic(self) -> dict[str, int]:
        """Return the messages and the bytes that all ranks have sent so far."""
        meter = self.task.meter
        messages, sizes = zip(*self.task.network.all_gather([meter.messages, meter.bytes]), strict=True)
        return {"messages": sum(messages), "bytes": sum(sizes)}

    def history(self) -> History:
        """Return the log points as one curve for each tag."""
        history: History = {}
        for round_, point in self.state.points:
            for tag, value in point.items():
                rounds, values = history.setdefault(tag, ([], []))
                rounds.append(round_)
                values.append(value)
        return history

    def _require_sensible_iterates(self) -> None:
        if not torch.linalg.vector_norm(self.task.optimizer.flat()).item() < _DIVERGED_NORM:  # NaN fails too
            raise self._diverged("the iterates are no longer finite or of any sensible size")

    def _require_a_bounded_objective(self) -> None:
        first = self.state.points[0][1].get("metrics/objective", 0.0)
        latest = self.state.points[-1][1].get("metrics/objective", 0.0)
        if not latest < _DIVERGED_GROWTH * (abs(first) + 1):
            raise self._diverged(f"the objective grew from {first:.3g} to {latest:.3g}")

    def _diverged(self, sign: str) -> Diverged:
        task = self.task
        remedy = "Set algorithm.robust" if task.config.byzantine.agents else task.optimizer.traits.remedy
        scaling = "" if task.config.data.name in ("custom", "memory") else " with data.scale=standard"
        message = (
            f"{task.config.algorithm.name} diverged in round {task.optimizer.round}: {sign}. "
            f"{remedy}, or scale the features{scaling}."
        )
        if self._checkpointer is not None:
            message += f" The logs are in {self._checkpointer.folder}."
        return Diverged(message)


def _bands(metrics: dict[str, Tensor]) -> dict[str, float]:
    """Return the two ends of the middle 80% of the trials, for each metric."""
    ends: dict[str, float] = {}
    for name, values in metrics.items():
        if len(values) > 1:
            low, high = values.double().cpu().quantile(torch.tensor(_BAND, dtype=torch.float64)).tolist()
            ends[f"spread/{name}_low"] = low
            ends[f"spread/{name}_high"] = high
    return ends
