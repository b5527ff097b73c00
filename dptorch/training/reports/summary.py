"""The summary of a finished run, and what it says at its end."""

from typing import Any

from torch import Tensor

from dptorch.privacy.accounting.spending import joint_epsilon
from dptorch.tasks.task import Task
from dptorch.training.reports.record import History

FORMAT = 1
METRIC_PARTS = ("metrics", "metrics_median", "metrics_std", "metrics_constant")
"""The parts of a summary that are computed from raw records."""

_TEST_LOSSES = ("test_log_loss", "test_deviance", "test_mse")
_LARGE_RISE = 0.5  # times the size of the first objective


def summarise(
    task: Task, metrics: dict[str, Tensor], traffic: dict[str, int], seconds: float, converged: bool | None
) -> dict[str, Any]:
    """Return the contents of summary.json. ``metrics`` has one value for each trial."""
    summary = {
        "format": FORMAT,
        "algorithm": task.config.algorithm.name,
        "agents": task.network.agents,
        "rounds": task.rounds,
        "converged": converged,
        "trials": task.config.trials,
        "seconds": seconds,
        "metrics": {name: float(values.mean()) for name, values in metrics.items()},
        "metrics_median": {name: float(values.double().quantile(0.5)) for name, values in metrics.items()},
        "metrics_std": {name: float(values.std()) for name, values in metrics.items() if len(values) > 1},
        "metrics_constant": task.baseline(),
        "traffic": traffic,
        "privacy": privacy_summary(task),
        "chosen": task.optimizer.chosen,
        **task.findings(),
    }
    if task.optimizer.traits.uses_graph:
        summary["spectral_gap"] = task.network.topology.spectral_gap
    return summary


def privacy_summary(task: Task) -> dict[str, Any]:
    """Return the guarantee of one trial, with the ε that all the trials spend together."""
    return task.guarantee.summary(task.rounds) | {"epsilon_of_all_trials": _epsilon_of_all_trials(task)}


def _epsilon_of_all_trials(task: Task) -> float | None:
    """Compose the trials on a user's data. Generated data is drawn anew for each, and bundled data is public."""
    spending = task.guarantee.spending(task.config.trials)
    if spending is None or not task.config.has_own_data:
        return None
    epsilon, _ = joint_epsilon([spending])
    return epsilon


def closing_statement(task: Task, summary: dict[str, Any], history: History) -> list[str]:
    """Return the warnings that the result deserves, and then its guarantee."""
    headline, *details = task.guarantee.lines(task.rounds)
    rise = [] if summary["converged"] else _on_a_rising_objective(task, history)
    lines = [*_beside_a_constant(task, summary), *rise, headline]
    trials = task.config.trials
    together = summary["privacy"]["epsilon_of_all_trials"]
    if trials > 1 and together:
        lines.append(f"That is for one trial. Together the {trials} trials spend ε = {together:.6g}.")
    lines += details
    if task.keeps_data:
        lines.append(f"Each rank's metrics are on its own records alone, and stay in its rank_{task.network.rank}.")
    return lines


def _beside_a_constant(task: Task, summary: dict[str, Any]) -> list[str]:
    """Warn of a model that has learned nothing. Only the test records can show that, so this stays in the process."""
    ours = summary["metrics"]
    constant = summary["metrics_constant"]
    name = next((name for name in _TEST_LOSSES if name in ours and name in constant), None)
    if name is None or not ours[name] >= constant[name]:
        return []
    warning = "Warning: on the test rows, this model is no better than a constant predictor."
    if task.guarantee.ledger is not None:
        warning += " Check the schema's scales; else it needs fewer columns or a larger ε."
    return [warning]


def _on_a_rising_objective(task: Task, history: History) -> list[str]:
    config = task.config
    should_fall = task.guarantee.kind == "none" and config.problem.family == "linear" and not config.byzantine.agents
    if not should_fall or "metrics/objective" not in history:
        return []
    _, objective = history["metrics/objective"]
    if objective[-1] - objective[0] > _LARGE_RISE * abs(objective[0]):
        return [f"Warning: the objective ended well above where it began. {task.optimizer.traits.remedy}."]
    return []
