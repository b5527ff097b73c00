"""Releases that come before a task can be built. Their keys are saved first, so that a resumed run replays them."""

from pathlib import Path

import torch

from dptorch._utils.files import atomically
from dptorch.errors import InputError
from dptorch.tasks.building import build_task
from dptorch.tasks.task import Prelude, Task
from dptorch.tasks.world import World
from dptorch.training.checkpoints import FORMAT, read_state
from dptorch.training.resuming import earlier_run
from dptorch.training.run_folder import locked
from dptorch.training.transcript import witnessing


def settled(task: Task, folder: Path, world: World) -> Task:
    """The task itself, or the one that its prelude leads to."""
    with world.together():
        if task.prelude is None and (folder / ".prelude").exists():
            raise InputError(
                f"The run in {folder} has spent budget on data.schema=private, which this one would leave out of its "
                "ε. Keep that setting, or start a new run in another out; the two budgets then add."
            )
    if task.prelude is None:
        return task
    with locked(folder, world.rank):
        with world.together():
            _keep_keys(task.prelude, folder, world)
            earlier = earlier_run(task.config, world)
        if task.guarantee.kind == "conditional":
            (folder / ".conditional").touch()
        (folder / ".prelude").touch()  # outlives the checkpoints, which users delete for their keys
        path, network = folder / f"checkpoints/prelude_heard{world.rank}", task.prelude.network
        with world.together(), witnessing(network, path, -1, world.spans_hosts, not task.config.force):
            learned = task.prelude.run()
    return build_task(task.config, world, earlier=earlier, learned=learned)


def _keep_keys(prelude: Prelude, folder: Path, world: World) -> None:
    path, conditions = folder / "checkpoints" / f"prelude{world.rank}.pt", prelude.conditions | {"ranks": world.ranks}
    if not any(world.all_gather((folder / ".prelude").exists())):
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with atomically(path, 0o600) as file:
            torch.save({"format": FORMAT, "conditions": conditions, "noise": prelude.noise.state_dict()}, file)
        return
    if (state := read_state(path)) is None:
        raise InputError(
            f"{path} is gone or damaged, so the run cannot continue. Start again in another out; a private run then "
            "spends its budget a second time."
        )
    if changed := [name for name, value in state["conditions"].items() if conditions.get(name) != value]:
        raise InputError(
            f"Cannot resume: the run differs in {', '.join(changed[:6])}. The same noise on a changed message would "
            "cancel, and reveal the data. Restore that, or start a new run in another out."
        )
    prelude.noise.load_state_dict(state["noise"])
