"""What must stay the same between a run and its continuation."""

import json
from pathlib import Path
from typing import Any

import torch

from dptorch._compat.editions import migrated_fingerprint, rules_of_a_stored_run, without_newer_key_defaults
from dptorch.config.keys import Config, steering_settings
from dptorch.config.stored import plain
from dptorch.errors import InputError
from dptorch.tasks.resumed_run import NEW_RUN, ResumedRun
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.checkpoint_files import CheckpointFiles, stored_fingerprint
from dptorch.training.own_code import digest_of_own_code
from dptorch.training.run_folder import CONDITIONAL_MARK

DIFFERENCES_SHOWN = 6
_FREE_WITHOUT_PRIVACY = {
    "rounds",
    "epochs",
    "device",
    "algorithm.lr",
    "algorithm.rho",
    "algorithm.decay",
    "algorithm.decay_after",
    "algorithm.lipschitz",
    "privacy.clip",
    "torch version",
    "digest of your own code",
    "edition",
}
_SIGNS_OF_A_FIRST_MESSAGE = (".started", "history.csv", "summary.json", "release")


def fingerprint(task: Task) -> dict[str, Any]:
    """Return all that can shape the task's messages, with the chosen values in place of open keys."""
    config = task.config
    entries = task.facts | steering_settings(config)
    entries |= {f"algorithm.{name}": value for name, value in task.optimizer.chosen.items()}
    entries["privacy.clip"] = config.privacy.clip or 1.0
    entries |= task.resolved
    entries |= {
        "agents": task.network.agents,
        "rounds": task.rounds,
        "guarantee": task.guarantee.kind,
        "torch version": torch.__version__,
        "digest of your own code": digest_of_own_code(config),
    }
    return json.loads(json.dumps(plain(entries)))


def resumed_run(config: Config, world: World) -> ResumedRun:
    """Return the rules and defaults of the run that these settings resume, or today's for a new run."""
    if not (config.resume and config.out):
        return NEW_RUN
    folder = Path(config.out).expanduser()
    was_conditional = (folder / CONDITIONAL_MARK).exists() and any(folder.glob("checkpoints/*"))
    stored = stored_fingerprint(folder, world.rank)
    if not stored:
        return ResumedRun(was_conditional=was_conditional)
    rules = rules_of_a_stored_run(stored)
    config = without_newer_key_defaults(config, stored)
    if not config.privacy.has_budget:  # it may take today's defaults, but must read its data as it did
        return ResumedRun(rules, config=config)
    return ResumedRun(
        rules,
        was_conditional=was_conditional or stored["guarantee"] == "conditional",
        settings={
            key.removeprefix("algorithm."): value for key, value in stored.items() if key.startswith("algorithm.")
        },
        rounds=stored.get("rounds"),
        clip=stored.get("privacy.clip"),
        row_norm=stored.get("privacy.row_norm"),
        config=config,
    )


def restore(task: Task, files: CheckpointFiles, world: World) -> dict[str, Any] | None:
    """Load the task from the newest checkpoint, and return that. It is None if the run never sent a message."""
    checkpoint = files.newest()
    if checkpoint is None:
        has_sent = any((files.folder.parent / name).exists() for name in _SIGNS_OF_A_FIRST_MESSAGE)
        if any(world.all_gather(has_sent)):
            raise InputError(
                f"{files.folder} has no checkpoint that is whole on every rank, so the run cannot continue. "
                "Start again in another out; a private run then spends its budget a second time."
            )
        return None
    _require_unchanged(task, migrated_fingerprint(checkpoint["fingerprint"], task.rounds))
    if checkpoint["round"] > task.rounds:
        raise InputError(f"The run has already done {checkpoint['round']} rounds. Raise rounds, or start a new run.")
    task.load_state_dict(checkpoint)
    task.optimizer.check_replay()
    return checkpoint


def _require_unchanged(task: Task, stored: dict[str, Any]) -> None:
    """Raise an error if the task differs from the stored one in what it may not. A private run may change nothing."""
    now = fingerprint(task)
    defaults = steering_settings(Config())  # for the keys that are newer than the run
    before = {name: defaults.get(name) for name in now} | stored
    if before["guarantee"] == "certified" and now["guarantee"] == "conditional":
        before["guarantee"] = "conditional"  # a corrected label changes no message
    is_private = before["guarantee"] != "none"
    changed = [name for name in before if before[name] != now.get(name)]
    if not is_private:
        changed = [name for name in changed if name not in _FREE_WITHOUT_PRIVACY]
    if not changed:
        return

    def difference(name: str) -> str:
        if name in task.facts:  # a digest of the records is as secret as they are
            return f"the {name} is not the same"
        return f"{name} was {before[name]} and is now {now.get(name)}"

    differences = "; ".join(map(difference, changed[:DIFFERENCES_SHOWN]))
    reason = " The same noise on a changed message would cancel, and reveal the data." if is_private else ""
    raise InputError(f"Cannot resume: {differences}.{reason} Restore that, or start a new run in another out.")
