"""One task, from its first checkpoint to its results."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dptorch._utils.files import write_text
from dptorch.config.stored import config_text
from dptorch.data.text import write_csv
from dptorch.privacy.accounting.spending import joint_epsilon
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.loop import Loop
from dptorch.training.reports.record import History, Result
from dptorch.training.reports.tensorboard import Board, is_charted
from dptorch.training.reports.terminal import say
from dptorch.training.run_folder import locked, write_json
from dptorch.training.transcript import witnessing

SUMMARY_FORMAT = 1


def execute(task: Task, folder: Path, continuing: bool, world: World, quiet: bool = False) -> Result:
    writes = world.rank == 0 or (task.keeps_data and world.first_on_host)
    logs = folder / f"rank_{world.rank}" if task.keeps_data else folder
    with ExitStack() as stack:
        with world.together():
            stack.enter_context(locked(folder, world.rank))
            loop = Loop(task, folder, world)
            notes = ([] if quiet else task.notes) + (loop.resume() if continuing else [])
        say(*notes, every_rank=task.keeps_data)
        _begin(task, loop, folder, world)
        board = stack.enter_context(_opened_board(task, logs)) if world.rank == 0 or task.keeps_data else None
        if task.keeps_data and task.guarantee.ledger is not None:
            path, done = folder / f"checkpoints/heard{world.rank}", task.optimizer.round
            stack.enter_context(witnessing(task.network, path, done, world.spans_hosts, not task.config.force))
        loop.run(board)
        converged, verdict = task.conclude()
        remarks, history = task.save(folder, writes), _history(loop)
        summary = _summary(task, loop, converged)
        statement = verdict + _beside_a_constant(task, summary) + _statement(task, history) + remarks
        brief = [line for line in statement if line.startswith("Warning")] + task.guarantee.brief()
        result = Result(folder, summary, history, statement, brief)
        if board:
            _log_the_end(task, loop, result, board, logs)
        _write_summaries(task, result, logs, writes)
    return result


def _begin(task: Task, loop: Loop, folder: Path, world: World) -> None:
    loop.checkpoints.drop_after(task.optimizer.round)
    if world.first_on_host:
        (folder / "summary.json").unlink(missing_ok=True)
        write_text(folder / "config.yaml", config_text(task.config))
    if task.guarantee.kind == "conditional":  # the checkpoint that a later launch goes back to may not say so
        (folder / ".conditional").touch()
    task.prepare()


def _opened_board(task: Task, logs: Path) -> Board:
    board = Board(logs)
    board.layout()
    board.text("run/input", task.notes)
    return board


def _history(loop: Loop) -> History:
    history: History = {}
    for round_, point in loop.history:
        for tag, value in point.items():
            rounds, values = history.setdefault(tag, ([], []))
            rounds.append(round_)
            values.append(value)
    return history


def _summary(task: Task, loop: Loop, converged: bool | None) -> dict[str, Any]:
    summary = {
        "format": SUMMARY_FORMAT,
        "algorithm": task.config.algorithm.name,
        "agents": task.network.agents,
        "rounds": task.rounds,
        "converged": converged,
        "trials": task.config.trials,
        "seconds": loop.seconds,
        "metrics": {name: float(values.mean()) for name, values in loop.latest.items()},
        "metrics_median": {name: float(values.double().quantile(0.5)) for name, values in loop.latest.items()},
        "metrics_std": {name: float(values.std()) for name, values in loop.latest.items() if len(values) > 1},
        "metrics_constant": task.baseline(),
        "traffic": loop.traffic(),
        "privacy": task.guarantee.summary(task.rounds) | {"epsilon_of_all_trials": _of_all_trials(task)},
        "chosen": task.optimizer.chosen,
    }
    if task.optimizer.traits.uses_graph:
        summary["spectral_gap"] = task.network.topology.spectral_gap
    return summary


def _of_all_trials(task: Task) -> float | None:
    """Trials on a user's data compose. Generated data is drawn anew for each, and bundled data is public."""
    spending = task.guarantee.spending(task.config.trials)
    return joint_epsilon([spending])[0] if spending and task.config.has_own_data else None


def _beside_a_constant(task: Task, summary: dict[str, Any]) -> list[str]:
    """No public figure shows that a signal is weak. The test rows do, and this stays in the terminal."""
    ours, constant = summary["metrics"], summary["metrics_constant"]
    if not any(ours[name] >= constant[name] for name in {"test_log_loss", "test_mse"} & ours.keys() & constant.keys()):
        return []
    remedy = " Check the schema's scales; else it needs fewer columns or a larger ε." * (
        task.guarantee.ledger is not None
    )
    return [f"Warning: on the test rows, this model is no better than a constant predictor.{remedy}"]


def _statement(task: Task, history: History) -> list[str]:
    statement, objective = task.guarantee.lines(task.rounds), history.get("metrics/objective", ([], [0.0]))[1]
    is_plain = (
        task.guarantee.kind == "none" and task.config.problem.family == "linear" and not task.config.byzantine.agents
    )
    if is_plain and objective[-1] > 1.5 * objective[0]:
        statement.insert(0, f"Warning: the objective ended well above where it began. {task.optimizer.traits.remedy}.")
    if task.config.trials > 1 and (together := _of_all_trials(task)):
        statement.insert(
            1, f"That is for one trial. Together the {task.config.trials} trials spend ε = {together:.6g}."
        )
    if task.keeps_data:
        statement.append(f"Each rank's metrics are on its own records alone, and stay in its rank_{task.network.rank}.")
    return statement


def _log_the_end(task: Task, loop: Loop, result: Result, board: Board, logs: Path) -> None:
    board.text("privacy/guarantee", result.statement)
    facts = {"agents": task.network.agents, "rounds": task.rounds, "guarantee": task.guarantee.kind}
    board.hparams(task.config, task.optimizer.chosen, facts, [*filter(is_charted, result.history), "privacy/epsilon"])
    rows = ([round_, *map(point.get, result.history)] for round_, point in loop.history)
    write_csv(logs / "history.csv", ["round", *result.history], rows)


def _write_summaries(task: Task, result: Result, logs: Path, writes: bool) -> None:
    """A site's metrics stay in its own folder."""
    summary = result.summary
    if task.keeps_data:
        write_json(logs / "summary.json", summary)
        summary = summary | {"metrics": {}, "metrics_median": {}, "metrics_std": {}, "metrics_constant": {}}
    if writes:
        write_json(result.folder / "summary.json", summary)
