"""From a run's settings to the task of their family."""

from dptorch import __version__
from dptorch._utils.digests import array_digest
from dptorch.comm.network import require_same
from dptorch.config.consistency import require_fitting_problem
from dptorch.config.keys import OWN_TO_A_HOST, Config, flat
from dptorch.config.stored import plain
from dptorch.tasks.guarantee import decide_guarantee, protected_units, warnings_on_delta
from dptorch.tasks.resumed_run import NEW_RUN, ResumedRun
from dptorch.tasks.task import Learned, Task
from dptorch.tasks.world import World

_SEED_DIGEST_LENGTH = 3  # twelve bits show a mismatch, and say little about a long seed


def build_task(
    config: Config,
    world: World,
    canary: int | None = None,
    resumed: ResumedRun = NEW_RUN,
    learned: Learned | None = None,
) -> Task:
    """Read and check all the input of a run, and return its task. This writes nothing, and spends no budget.

    Args:
        config: The settings.
        world: The processes of the launch, which all call this together.
        canary: For an audit, 0 or 1 picks one of its two adjacent inputs.
        resumed: What the run began with, if it is being resumed.
        learned: The result of the task's private preprocessing, once that has run.
    """
    config = resumed.config or config
    with world.together():
        world.require_links_of(config)
        require_same(world.all_gather(_common_settings(config)))
        require_fitting_problem(config)
        if config.seed is not None:
            require_same(world.all_gather({"the seed's digest": array_digest(config.seed)[:_SEED_DIGEST_LENGTH]}))
        world.keeps_secrets |= config.privacy.has_budget and config.has_own_data
        task = _task_of_the_family(config, world, canary, resumed, learned)
    if learned:
        task.meter.messages, task.meter.bytes = learned.traffic
    task.facts["edition"] = resumed.rules.edition
    task.guarantee = decide_guarantee(task, resumed, world)
    task.notes += warnings_on_delta(task.guarantee.delta, protected_units(task))
    return task


def _task_of_the_family(
    config: Config, world: World, canary: int | None, resumed: ResumedRun, learned: Learned | None
) -> Task:
    """Build the task. Each family is imported only when it is needed, since each has slow imports of its own."""
    if config.problem.family == "cloud":
        from dptorch.tasks.cloud import cloud_task

        return cloud_task(config, world, canary)
    if config.problem.family == "charging":
        from dptorch.tasks.ev_charging import charging_task

        return charging_task(config, world, canary)
    from dptorch.tasks.learning.building import learning_task

    return learning_task(config, world, canary, resumed, learned)


def _common_settings(config: Config) -> dict[str, object]:
    """Return what every rank must agree on. The seed stays off the wire, since it gives the noise away."""
    own_to_a_rank = OWN_TO_A_HOST | {"seed", "device"}
    settings = {name: plain(value) for name, value in flat(config).items() if name not in own_to_a_rank}
    settings["data.schema=private"] = config.learns_its_schema
    settings["seed"] = None if config.seed is None else "set"
    settings["dptorch version"] = __version__
    return settings
