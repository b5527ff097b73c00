"""From a config to the task of its family."""

from dataclasses import replace

from dptorch import __version__
from dptorch._compat.editions import NEW, Earlier
from dptorch._utils.digests import array_digest
from dptorch.comm.network import require_same
from dptorch.config.consistency import require_fitting_problem
from dptorch.config.keys import OWN_TO_A_HOST, Config, flat
from dptorch.optim.base.keys import is_shipped
from dptorch.tasks.task import Learned, Task
from dptorch.tasks.world import World

_OWN_ALGORITHM = "your algorithm reads the private input only through the mechanism"
_SECRET_SEED = (
    "the adversary neither holds nor can guess the seed, which every site has, and the same seed and settings are "
    "never used with another file or schema"
)
_OWN_CURATOR = "your algorithm's coordinator sends only what follows from the mean of the agents' gradients"


def build_task(
    config: Config, world: World, canary: int | None = None, earlier: Earlier = NEW, learned: Learned | None = None
) -> Task:
    """Reads and checks all the input, and writes nothing.

    ``canary`` 0 or 1 makes one of an audit's two adjacent inputs.
    """
    with world.together():
        world.require_links_of(config)
        require_same(world.all_gather(_shared_settings(config)))
        require_fitting_problem(config)
        if config.seed is not None:  # twelve bits show a mismatch, and say little about a long seed
            require_same(world.all_gather({"the seed's digest": array_digest(config.seed)[:3]}))
        world.keeps_secrets |= config.privacy.has_budget and config.has_own_data
        task = _of_its_family(config, world, canary, earlier, learned)
    if learned:
        task.meter.messages, task.meter.bytes = learned.traffic
    task.facts["edition"] = earlier.edition
    if task.guarantee.ledger is not None:
        task.guarantee = replace(task.guarantee, assumptions=_all_assumptions(task, earlier, world))
    return task


def _of_its_family(config: Config, world: World, canary: int | None, earlier: Earlier, learned: Learned | None) -> Task:
    """Each family has heavy imports of its own."""
    if config.problem.family == "cloud":
        from dptorch.tasks.cloud import cloud_task

        return cloud_task(config, world, canary)
    if config.problem.family == "charging":
        from dptorch.tasks.ev_charging import charging_task

        return charging_task(config, world, canary)
    from dptorch.tasks.learning.task import learning_task

    return learning_task(config, world, canary, earlier, learned)


def _shared_settings(config: Config) -> dict[str, object]:
    """What every rank must agree on. The seed stays off the wire, since it gives the noise away."""
    settings = {name: value for name, value in flat(config).items() if name not in OWN_TO_A_HOST | {"seed", "device"}}
    settings["data.schema=private"] = config.learns_its_schema
    return settings | {"seed": "set" if config.seed is not None else None, "dptorch version": __version__}


def _all_assumptions(task: Task, earlier: Earlier, world: World) -> list[str]:
    """Those of any rank hold for all, and a run that continues never gets a better label."""
    assumptions, traits = list(task.guarantee.assumptions), task.optimizer.traits
    if task.config.seed is not None and task.config.has_own_data:
        assumptions.append(_SECRET_SEED)
    if not is_shipped(type(task.optimizer)):
        assumptions.append(_OWN_ALGORITHM)
        if traits.trusts_coordinator and traits.solves == "learning":
            assumptions.append(_OWN_CURATOR)
    if task.config.faults._target_ or not str(task.config.compression._target_ or "dptorch.").startswith("dptorch."):
        assumptions.append("your schedule of faults and your compressor read nothing of the private input")
    if task.config.force and task.keeps_data and (task.config.resume or world.restarted):
        assumptions.append("in the rounds that were repeated, every site sent what it had before, up to rounding")
    if world.spans_hosts and (not world.has_tls or earlier.edition == 1):
        assumptions += _on_links(task)
    if earlier.was_conditional and not assumptions:
        assumptions.append("the assumptions that were stated when this run began hold")
    return list(dict.fromkeys(assumption for own in task.network.all_gather(assumptions) for assumption in own))


def _on_links(task: Task) -> list[str]:
    """Independent noise holds on any link."""
    if task.optimizer.traits.trusts_coordinator:
        return ["the links to the coordinator are encrypted and authenticated, which tls=DIR would ensure"]
    if task.config.privacy.noise == "cancelling":
        return ["the links on which the sites agree on keys are authenticated, which tls=DIR would ensure"]
    return []
