"""What must stay the same between a run and its continuation."""

import hashlib
import inspect
import json
from pathlib import Path
from typing import Any

import torch

from dptorch._compat.editions import NEW, Earlier
from dptorch._utils.importing import locate
from dptorch.config.keys import Config, steering_settings
from dptorch.errors import InputError
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.checkpoints import Checkpoints, stored_fingerprint

_FREE_WITHOUT_PRIVACY = {"rounds", "device", "algorithm.lr", "algorithm.rho", "algorithm.decay"}
_FREE_WITHOUT_PRIVACY |= {
    "algorithm.decay_after",
    "algorithm.lipschitz",
    "torch version",
    "digest of your own code",
    "edition",
    "privacy.clip",
}


def fingerprint(task: Task) -> dict[str, Any]:
    settings = steering_settings(task.config)
    settings |= {f"algorithm.{name}": value for name, value in task.optimizer.chosen.items()}
    settings |= {"privacy.clip": task.config.privacy.clip or 1.0} | task.resolved
    facts = {"agents": task.network.agents, "rounds": task.rounds, "guarantee": task.guarantee.kind}
    facts |= {"torch version": torch.__version__, "digest of your own code": _own_code(task.config)}
    return json.loads(json.dumps(task.facts | settings | facts))


def _own_code(config: Config) -> str:
    """A digest of the source files that hold a user's own algorithm, model, loss and data."""
    paths = (
        config.algorithm._target_,
        config.problem._target_,
        config.problem.loss,
        config.data._target_,
        config.data.collate,
        config.faults._target_,
        config.compression._target_,
    )
    found = (locate(path, "_target_") for path in paths if path and "." in path and not path.startswith("dptorch."))
    files = (getattr(inspect.getmodule(part), "__file__", None) for part in found)
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files if file)).hexdigest()[:16]


def earlier_run(config: Config, world: World) -> Earlier:
    """Of the run that ``config`` continues, if there is one."""
    if not (config.resume and config.out):
        return NEW
    folder = Path(config.out).expanduser()
    was_conditional = (folder / ".conditional").exists() and any(folder.glob("checkpoints/*"))
    if not (before := stored_fingerprint(folder, world.rank)):
        return Earlier(was_conditional=was_conditional)
    if not config.privacy.has_budget:  # it may take today's defaults, but must read its data as it did
        return Earlier(edition=before.get("edition", 1))
    settings = {name.removeprefix("algorithm."): v for name, v in before.items() if name.startswith("algorithm.")}
    chosen = (before.get(name) for name in ("rounds", "privacy.clip", "privacy.row_norm"))
    return Earlier(settings, before.get("edition", 1), was_conditional or before["guarantee"] == "conditional", *chosen)


def restore(task: Task, checkpoints: Checkpoints, world: World) -> dict[str, Any] | None:
    """Load the task from the newest checkpoint. None if the run stopped before its first message."""
    state = checkpoints.newest()
    if state is None:
        results = (checkpoints.started.with_name(name) for name in ("history.csv", "summary.json", "release"))
        if any(world.all_gather(any(path.exists() for path in (checkpoints.started, *results)))):
            raise InputError(
                f"{checkpoints.folder} has no checkpoint that is whole on every rank, so the run cannot continue. "
                "Start again in another out; a private run then spends its budget a second time."
            )
        return None
    now = fingerprint(task)
    defaults = steering_settings(Config()) | {"edition": 1}  # for keys that are newer than the run
    before = {name: defaults.get(name) for name in now} | state["fingerprint"]
    before.pop("tuned", None)  # always empty, in older checkpoints
    if (before["guarantee"], now["guarantee"]) == ("certified", "conditional"):
        before["guarantee"] = "conditional"  # a corrected label changes no message
    before["rounds"] = before["rounds"] or task.rounds  # dp_pgd chose them, from settings that are compared
    private = before["guarantee"] != "none"
    changed = [
        name for name in before if before[name] != now.get(name) and (private or name not in _FREE_WITHOUT_PRIVACY)
    ]
    if changed:
        differences = "; ".join(
            f"the {name} is not the same"
            if name in task.facts
            else f"{name} was {before[name]} and is now {now.get(name)}"
            for name in changed[:6]
        )
        reason = " The same noise on a changed message would cancel, and reveal the data." if private else ""
        raise InputError(f"Cannot resume: {differences}.{reason} Restore that, or start a new run in another out.")
    if state["round"] > task.rounds:
        raise InputError(f"The run has already done {state['round']} rounds. Raise rounds, or start a new run.")
    task.load_state_dict(state)
    task.optimizer.check_replay()
    return state
