"""The algorithm of a run that names none.

The choice follows from the resolved settings alone, so it is the same however they were given: as keywords of ``fit``,
on the command line, in a config file or to an estimator.
"""

from pathlib import Path

from dptorch.config.keys import Config, FaultKeys
from dptorch.config.losses import linear_loss
from dptorch.config.stored import stored_tree
from dptorch.optim.base.keys import keys_of
from dptorch.optim.registry import shipped_algorithms

_OF_CONSTRAINED_PROBLEMS = {"cloud": "cloud", "charging": "dp_pgd"}
_KEYS_OF_FEDAVG = ("local_epochs", "local_momentum", "local_steps", "clients")


def choose_algorithm(config: Config) -> str:
    """Return the name of the algorithm that suits these settings.

    A linear model takes ``admm`` without a budget, or ``newton`` for inference and for Poisson regression. With a
    budget it takes ``dp_newton``. ``dgd`` serves wherever those do not: for a module, under conditions that they do not
    survive, and for keys that ``dp_newton`` lacks. A key of local training picks ``fedavg``. A run that is being
    resumed keeps the algorithm that it began with.
    """
    began_with = _algorithm_of_the_resumed_run(config)
    if began_with is not None:
        return began_with
    if not config.learns:
        return _OF_CONSTRAINED_PROBLEMS.get(config.problem.family, "admm")
    if any(config.algorithm.settings.get(name) is not None for name in _KEYS_OF_FEDAVG):
        return "fedavg"
    if config.problem.family == "module" or _needs_plain_gossip(config):
        return "dgd"
    if not config.privacy.has_budget:
        return "newton" if _wants_newton(config) else "admm"
    return "dp_newton" if _suits(config, "dp_newton") else "dgd"


def _algorithm_of_the_resumed_run(config: Config) -> str | None:
    if not (config.resume and config.out):
        return None
    folder = Path(config.out).expanduser()
    if not (folder / "config.yaml").exists():
        return None
    name = stored_tree(folder).get("algorithm", {}).get("name")
    return name if name in shipped_algorithms() else None


def _needs_plain_gossip(config: Config) -> bool:
    """Return whether the network has a condition that ADMM does not survive."""
    own_faults = config.objects.faults
    if own_faults is not None and own_faults.names & {"leaving", "one_peer"}:
        return True
    return bool(
        config.byzantine.agents
        or config.compression.name != "none"
        or config.topology.schedule == "one_peer"
        or config.faults.leave
        or config.faults.join
    )


def _wants_newton(config: Config) -> bool:
    """Return whether a run without a budget needs Hessians: for standard errors, or for a loss with a log link."""
    return (config.inference or linear_loss(config).has_log_link) and _suits(config, "newton")


def _suits(config: Config, name: str) -> bool:
    """Return whether the run has what a Newton method needs: exact sums of full gradients of a smooth loss."""
    is_perfect = config.faults == FaultKeys() and config.topology.schedule == "fixed"
    if not is_perfect or config.batch_size is not None or not linear_loss(config).smooth:
        return False
    algorithm = config.algorithm
    given = {name for name, value in algorithm.settings.items() if value is not None} | algorithm.args.keys()
    its_keys = keys_of(shipped_algorithms()[name])
    return given <= its_keys.keys()
