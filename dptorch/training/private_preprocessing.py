"""Noisy releases that come before a task can be built, such as the histograms of a private schema.

A run with a folder saves their noise keys first, so that it replays the same noise if it is resumed.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from dptorch._utils.files import write_tensors
from dptorch.errors import InputError
from dptorch.privacy.lasting_budget.admission import SCHEMA_KEYS
from dptorch.tasks.building import build_task
from dptorch.tasks.task import PrivatePreprocessing, Task
from dptorch.tasks.world import World
from dptorch.training.checkpoint_files import FORMAT, PRIVATE_FILE, PRIVATE_FOLDER, read_checkpoint
from dptorch.training.ledger_charges import Account
from dptorch.training.resuming import DIFFERENCES_SHOWN, resumed_run
from dptorch.training.run_folder import CONDITIONAL_MARK, RunFolder, locked
from dptorch.training.transcript import keeping_a_transcript

_SPENT_MARK = ".prelude"  # it outlives the checkpoints, which users delete for their keys
_BEFORE_ANY_ROUND = -1


def after_preprocessing(task: Task, folder: RunFolder | None, world: World, account: Account) -> Task:
    """Return the task to train: this one, or the one that its private preprocessing leads to.

    This is the last step before a run sends its first message.
    """
    with world.together():
        if folder is None:
            _require_a_first_attempt(task, world)
        elif task.preprocessing is None and (folder.path / _SPENT_MARK).exists():
            raise InputError(
                f"The run in {folder.path} has spent budget on data.schema=private, which this one would leave out of "
                "its ε. Keep that setting, or start a new run in another out; the two budgets then add."
            )
    if task.preprocessing is None:
        return task
    if folder is not None:
        return _preprocess_in(folder.path, task, task.preprocessing, world, account)
    account.pay(task, account.name_of_keys(SCHEMA_KEYS, None))
    with world.together():
        learned = task.preprocessing.run()
    return build_task(task.config, world, learned=replace(learned, rounds=task.rounds))


def _require_a_first_attempt(task: Task, world: World) -> None:
    """Raise an error if torchrun has restarted a private run that has no folder, and so has no noise to replay."""
    if world.restarted and task.guarantee.ledger is not None and task.config.has_own_data:
        raise InputError(
            "torchrun has restarted this private run, and starting over would spend its budget a second time. "
            "Give it out=DIR, from which it can resume."
        )


def _preprocess_in(
    folder: Path, task: Task, preprocessing: PrivatePreprocessing, world: World, account: Account
) -> Task:
    keys_file = folder / "checkpoints" / f"prelude{world.rank}.pt"
    with locked(folder, world.rank):
        with world.together():
            keys = _save_or_restore_the_keys(preprocessing, keys_file, folder, world)
            resumed = resumed_run(task.config, world)
        name = account.name_of_keys(SCHEMA_KEYS, keys.get("name_of_keys"))
        if name != keys.get("name_of_keys"):
            write_tensors(keys_file, keys | {"name_of_keys": name}, PRIVATE_FILE)
        if task.guarantee.kind == "conditional":
            (folder / CONDITIONAL_MARK).touch()
        (folder / _SPENT_MARK).touch()  # from here on a resumed run keeps these keys, so they are paid for once
        account.pay(task, name)
        path = folder / f"checkpoints/prelude_heard{world.rank}"
        with world.together(), keeping_a_transcript(preprocessing.network, path, _BEFORE_ANY_ROUND, world, task.config):
            learned = preprocessing.run()
    return build_task(task.config, world, resumed=resumed, learned=replace(learned, rounds=task.rounds))


def _save_or_restore_the_keys(
    preprocessing: PrivatePreprocessing, path: Path, folder: Path, world: World
) -> dict[str, Any]:
    """Return what the file of keys at ``path`` now holds."""
    conditions = preprocessing.conditions | {"ranks": world.ranks}
    has_begun = any(world.all_gather((folder / _SPENT_MARK).exists()))
    if not has_begun:
        path.parent.mkdir(mode=PRIVATE_FOLDER, exist_ok=True)
        state = {"format": FORMAT, "conditions": conditions, "noise": preprocessing.noise.state_dict()}
        write_tensors(path, state, PRIVATE_FILE)
        return state

    stored = read_checkpoint(path)
    if stored is None:
        raise InputError(
            f"{path} is gone or damaged, so the run cannot continue. Start again in another out; a private run then "
            "spends its budget a second time."
        )
    changed = [name for name, value in stored["conditions"].items() if conditions.get(name) != value]
    if changed:
        raise InputError(
            f"Cannot resume: the run differs in {', '.join(changed[:DIFFERENCES_SHOWN])}. The same noise on a changed "
            "message would cancel, and reveal the data. Restore that, or start a new run in another out."
        )
    preprocessing.noise.load_state_dict(stored["noise"])
    return stored
