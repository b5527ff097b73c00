"""The trainer: one run, from its settings to its record. Every way to train comes through ``train``."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from dptorch._utils.files import write_text
from dptorch._utils.json_files import write_json
from dptorch.config.keys import Config
from dptorch.config.stored import config_text
from dptorch.data.text import write_csv
from dptorch.privacy.lasting_budget.admission import TRAINING_KEYS
from dptorch.tasks.building import build_task
from dptorch.tasks.task import Solution, Task
from dptorch.tasks.world import World
from dptorch.training.checkpointer import Checkpointer
from dptorch.training.ledger_charges import Account, bill_of, charged, require_budget_left
from dptorch.training.loop import Loop
from dptorch.training.private_preprocessing import after_preprocessing
from dptorch.training.reports.record import RunRecord
from dptorch.training.reports.reporter import Reporter
from dptorch.training.reports.summary import METRIC_PARTS, closing_statement, summarise
from dptorch.training.reports.tensorboard import Board, is_charted
from dptorch.training.resuming import resumed_run
from dptorch.training.run_folder import CONDITIONAL_MARK, RunFolder, claimed_folder, locked
from dptorch.training.transcript import keeping_a_transcript


def train(config: Config, world: World, reporter: Reporter, stores: bool) -> RunRecord:
    """Build the run's task, train it and report on it. Every rank calls this together.

    Args:
        config: The settings.
        world: The processes of the launch.
        reporter: Takes what the run has to say.
        stores: Whether the run has a folder, which is ``config.out`` or else a new one under runs/.
    """
    task = task_to_train(config, world)
    if not (config.resume or world.restarted):  # so that a refusal comes before any folder is made
        with world.together():
            bill = bill_of(task)
        require_budget_left([(bill, None)], world)
    with ExitStack() as stack:
        folder = None
        if stores:
            folder = stack.enter_context(claimed_folder(config.out, config.algorithm.name, config.resume, world))
        account = stack.enter_context(charged(task, folder, world))
        task = after_preprocessing(task, folder, world, account)
        record = Trainer(task, folder, world, reporter, account).run()
    for table in [
        *(record.solution.tables() if record.solution else []),
        record.metric_table(),
        *record.noisy_tables(),
    ]:
        reporter.table(*table)
    reporter.say(*record.statement)
    reporter.say(*account.statement(), every_rank=task.keeps_data)
    if record.folder is not None:
        reporter.folder(record.folder)
    return record


def task_to_train(config: Config, world: World) -> Task:
    """Build a run's task, under the rules and defaults that it began with if it is being resumed."""
    with world.together():
        resumed = resumed_run(config, world)
    return build_task(config, world, resumed=resumed)


@dataclass
class Trainer:
    """Takes one task through its rounds. With a ``folder``, it also keeps checkpoints, logs and results there.

    Attributes:
        account: Pays for the run from the data set's ledger, if it has one.
        says_notes: Whether to report the task's notes, which a series of runs does itself.
    """

    task: Task
    folder: RunFolder | None
    world: World
    reporter: Reporter
    account: Account
    says_notes: bool = True

    def run(self) -> RunRecord:
        if self.folder is not None:
            return self._run_in(self.folder)
        self._say_notes([])
        self.task.prepare()
        loop = Loop(self.task, self.reporter)
        self.account.pay(self.task, self.account.name_of_keys(TRAINING_KEYS, None))
        with self.account.within_the_charge(self.task):
            loop.run()
        return self._record(loop)

    def _run_in(self, folder: RunFolder) -> RunRecord:
        task = self.task
        with ExitStack() as stack:
            with self.world.together():
                stack.enter_context(locked(folder.path, self.world.rank))
                checkpointer = Checkpointer(task, folder.path, self.world, self.account)
                notes_on_resuming = checkpointer.resume() if folder.is_resumed else []
            self._say_notes(notes_on_resuming)
            self._begin(folder.path, checkpointer)

            logs = folder.path / f"rank_{self.world.rank}" if task.keeps_data else folder.path
            board = stack.enter_context(self._opened_board(logs)) if task.is_measured_here else None
            if task.keeps_data and task.guarantee.ledger is not None:
                path = folder.path / f"checkpoints/heard{self.world.rank}"
                transcript = keeping_a_transcript(task.network, path, task.optimizer.round, self.world, task.config)
                stack.enter_context(transcript)
            loop = Loop(task, self.reporter, checkpointer, board)
            with self.account.within_the_charge(task):
                loop.run()

            record = self._record(loop)
            if record.solution is not None and self._writes_results:
                record.statement += self._save(record.solution, folder.path)
            if board is not None:
                self._log_the_end(record, loop, board, logs)
            self._write_summaries(record, folder.path, logs)
        return record

    @property
    def _writes_results(self) -> bool:
        """Whether this rank writes the model: rank 0 does, and so does every host of a study between sites."""
        return self.world.rank == 0 or (self.task.keeps_data and self.world.first_on_host)

    def _say_notes(self, on_resuming: list[str]) -> None:
        notes = self.task.notes if self.says_notes else []
        self.reporter.say(*notes, *on_resuming, every_rank=self.task.keeps_data)

    def _begin(self, folder: Path, checkpointer: Checkpointer) -> None:
        checkpointer.files.drop_after(self.task.optimizer.round)
        if self.world.first_on_host:
            (folder / "summary.json").unlink(missing_ok=True)
            write_text(folder / "config.yaml", config_text(self.task.config))
        if self.task.guarantee.kind == "conditional":  # the checkpoint that a later launch goes back to may not say so
            (folder / CONDITIONAL_MARK).touch()
        self.task.prepare()

    def _opened_board(self, logs: Path) -> Board:
        board = Board(logs)
        board.layout()
        board.text("run/input", self.task.notes)
        return board

    def _record(self, loop: Loop) -> RunRecord:
        task = self.task
        converged, verdict = task.conclude()
        solution = task.solution()
        history = loop.history()
        summary = summarise(task, loop.latest_metrics, loop.traffic(), loop.state.seconds, converged)
        statement = verdict + task.public_warnings() + closing_statement(task, summary, history)
        warnings = [line for line in statement if line.startswith("Warning")]
        folder = None if self.folder is None else self.folder.path
        return RunRecord(folder, summary, history, statement, warnings + task.guarantee.brief(), task.notes, solution)

    def _save(self, solution: Solution, folder: Path) -> list[str]:
        """Write the solution and any release folder, and return what the user should be told of them."""
        solution.save(folder)
        if self.task.guarantee.ledger is None or not self.task.config.learns:
            return []
        from dptorch.training.reports.release import write_release  # the other families never import the learning code

        return [write_release(folder, self.task, solution)]  # type: ignore[arg-type]

    def _log_the_end(self, record: RunRecord, loop: Loop, board: Board, logs: Path) -> None:
        task = self.task
        board.text("privacy/guarantee", record.statement)
        facts = {"agents": task.network.agents, "rounds": task.rounds, "guarantee": task.guarantee.kind}
        tags = list(record.history)
        board.hparams(task.config, task.optimizer.chosen, facts, [*filter(is_charted, tags), "privacy/epsilon"])
        rows = ([round_, *map(point.get, tags)] for round_, point in loop.state.points)
        write_csv(logs / "history.csv", ["round", *tags], rows)

    def _write_summaries(self, record: RunRecord, folder: Path, logs: Path) -> None:
        """Write summary.json, which marks the run as finished. A site's metrics stay in its own folder of logs."""
        summary = record.summary
        if self.task.keeps_data:
            write_json(logs / "summary.json", summary)
            summary = summary | {part: {} for part in METRIC_PARTS}
        if self._writes_results:
            write_json(folder / "summary.json", summary)
