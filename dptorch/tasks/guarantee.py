"""The one place that decides a run's guarantee.

A task declares what its mechanism proves, and what its data and its model must assume. ``decide_guarantee`` adds what
the algorithm, the seed, the network and the launch must assume. A guarantee with no assumption at all is ``certified``.
"""

from dataclasses import replace

from dptorch.config.keys import Config, Privacy
from dptorch.optim.base.keys import is_shipped
from dptorch.privacy.guarantee import Guarantee
from dptorch.problems.losses import is_shipped_loss
from dptorch.problems.objective import Objective
from dptorch.tasks.resumed_run import ResumedRun
from dptorch.tasks.task import Task
from dptorch.tasks.world import World

_LARGEST_USUAL_DELTA = 0.05  # the largest in any of the papers
_SECRET_SEED = (
    "the adversary neither holds nor can guess the seed, which every site has, and the same seed and settings are "
    "never used with another file or schema"
)
_SECRET_SEED_OF_OBJECTS = (
    "the adversary neither holds nor can guess the seed, which every site has, and the same seed and settings are "
    "never used with other data, or with another module, loss or algorithm of yours"
)
_SECRET_RANDOM_STATE = "random_state is secret, and is used for no other fit"
_OWN_ALGORITHM = "your algorithm reads the private input only through the mechanism"
_OWN_CURATOR = "your algorithm's coordinator sends only what follows from the mean of the agents' gradients"
_OWN_CONDITIONS = "your schedule of faults and your compressor read nothing of the private input"
_SAME_CODE = "if the run is resumed, your code, with all that it imports or refers to, computes what it did before"
_FORCED_REPLAY = "in the rounds that were repeated, every site sent what it had before, up to rounding"
_SECURE_COORDINATOR = "the links to the coordinator are encrypted and authenticated, which tls=DIR would ensure"
_SECURE_KEY_AGREEMENT = "the links on which the sites agree on keys are authenticated, which tls=DIR would ensure"
_AS_AT_THE_START = "the assumptions that were stated when this run began hold"


def decide_guarantee(task: Task, resumed: ResumedRun, world: World) -> Guarantee:
    """Return the task's guarantee with every assumption that its proof needs. Every rank calls this together.

    An assumption of any rank holds for all, and a run that is resumed never gets a better label than it had.
    """
    guarantee = task.guarantee
    if guarantee.ledger is None:
        return guarantee
    assumptions = [
        *guarantee.assumptions,
        *task.config.objects.assumptions,
        *_on_the_seed(task.config),
        *_on_the_algorithm(task),
        *_on_the_conditions(task.config),
        *_on_resuming(task, world),
        *_on_the_launch(task, resumed, world),
        *_on_curious_processes(task),
    ]
    if resumed.was_conditional and not assumptions:
        assumptions.append(_AS_AT_THE_START)
    of_all_ranks = [assumption for own in task.network.all_gather(assumptions) for assumption in own]
    return replace(guarantee, assumptions=list(dict.fromkeys(of_all_ranks)), adversary=_adversary_of_the_launch(task))


def protected_units(task: Task) -> int | None:
    """Return the public number of the records, persons or agents that a run protects, if it learns from records."""
    if not isinstance(task.closure, Objective):
        return None
    return task.network.agents if task.config.privacy.unit == "agent" else int(task.closure.public_counts.sum())


def warnings_on_delta(delta: float | None, units: int | None = None) -> list[str]:
    """Return a warning if δ is so large that a method could meet it and yet publish one of the units outright."""
    usual = min(1 / units, _LARGEST_USUAL_DELTA) if units else _LARGEST_USUAL_DELTA
    if not delta or delta <= max(usual, Privacy().delta):
        return []
    return [
        f"Warning: δ = {delta:g} is the chance with which ε may fail altogether, so it protects little. Choose a "
        f"privacy.delta well below {usual:.2g}."
    ]


def _adversary_of_the_launch(task: Task) -> str | None:
    """Return whom the guarantee holds against, given that a process knows all that its agents know.

    It holds their noise keys and whatever records it has read, and rank 0 is also the coordinator.
    """
    config = task.config
    adversary = task.guarantee.adversary
    if task.network.ranks == 1 or not config.learns:
        return adversary
    if config.privacy.noise == "cancelling":
        curious = _curious_agents(config)
        adversary = "an eavesdropper on every link; not any process of the launch, such as the coordinator's, rank 0"
        if curious:
            adversary = (
                f"an eavesdropper on every link, together with processes that host at most {curious} of the agents "
                "between them; a coordinator runs in rank 0, and counts as all the agents of that process"
            )
    if not task.keeps_data and config.has_own_data:
        return f"{adversary}; but every process of this launch has read all the records, so none may be curious"
    return adversary


def _curious_agents(config: Config) -> int:
    budget = config.privacy.budget()
    return 0 if budget is None else budget.curious


def _on_curious_processes(task: Task) -> list[str]:
    """Return what correlated noise must assume if a process hosts more agents than its coalition has."""
    network = task.network
    if network.ranks == 1 or task.config.privacy.noise != "cancelling":
        return []
    hosted = max(len(network.agents_of(rank)) for rank in range(network.ranks))
    if not 0 < _curious_agents(task.config) < hosted:
        return []
    return [
        f"no process that hosts several agents is curious, since it holds the noise keys of up to {hosted} of them "
        f"(privacy.coalition={hosted} would cover that)"
    ]


def _on_the_seed(config: Config) -> list[str]:
    """Return what seeded noise must assume. Generated and bundled data is public, and has nothing to give away."""
    if config.objects.noise_seed is not None:
        return [_SECRET_RANDOM_STATE]
    if config.seed is None or not config.has_own_data:
        return []
    objects = config.objects
    has_unhashed_parts = objects.module is not None or objects.loss is not None or objects.algorithm is not None
    if has_unhashed_parts or config.data.name == "memory":
        return [_SECRET_SEED_OF_OBJECTS]
    return [_SECRET_SEED]


def _on_the_algorithm(task: Task) -> list[str]:
    if is_shipped(type(task.optimizer)):
        return []
    traits = task.optimizer.traits
    if traits.trusts_coordinator and traits.solves == "learning":
        return [_OWN_ALGORITHM, _OWN_CURATOR]
    return [_OWN_ALGORITHM]


def _on_the_conditions(config: Config) -> list[str]:
    compressor = config.compression._target_
    has_own_compressor = compressor is not None and not compressor.startswith("dptorch.")
    return [_OWN_CONDITIONS] if config.faults._target_ or has_own_compressor else []


def _on_resuming(task: Task, world: World) -> list[str]:
    """Return what a replay of the noise must assume, since no digest sees all that a user's code depends on."""
    config = task.config
    objects = config.objects
    has_own_loss = objects.loss is not None and not is_shipped_loss(objects.loss)
    has_own_objects = has_own_loss or objects.module is not None or objects.collate is not None
    if has_own_objects and config.out is not None:
        return [_SAME_CODE]
    paths = (config.problem._target_, config.problem.loss, config.data._target_, config.data.collate)
    names_own_code = any(path and "." in path and not path.startswith(("dptorch.", "torch.")) for path in paths)
    has_own_code = names_own_code or not is_shipped(type(task.optimizer))
    return [_SAME_CODE] if has_own_code and (config.resume or world.restarted) else []


def _on_the_launch(task: Task, resumed: ResumedRun, world: World) -> list[str]:
    """Return what the links between hosts must be assumed to do. Independent noise holds on any link."""
    config = task.config
    assumptions = []
    if config.force and task.keeps_data and (config.resume or world.restarted):
        assumptions.append(_FORCED_REPLAY)
    is_encrypted = world.has_tls and resumed.rules.can_have_had_tls
    if world.spans_hosts and not is_encrypted:
        if task.optimizer.traits.trusts_coordinator:
            assumptions.append(_SECURE_COORDINATOR)
        elif config.privacy.noise == "cancelling":
            assumptions.append(_SECURE_KEY_AGREEMENT)
    return assumptions
