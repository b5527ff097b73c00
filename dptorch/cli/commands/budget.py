"""dptorch budget: the noise for a budget, or the budget for a noise level."""

from collections import Counter

import networkx as nx
import torch

from dptorch._utils.json_files import write_json
from dptorch.autotune.factory import instantiate
from dptorch.autotune.rounds import default_rounds
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.comm.network import Network
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss
from dptorch.errors import InputError
from dptorch.optim.base.keys import is_shipped
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.private import calibrated
from dptorch.privacy.accounting.accountants import Releases, is_tight, moments_epsilon, tight_epsilon
from dptorch.privacy.accounting.calibration import paper_total, round_multiplier
from dptorch.privacy.accounting.events import Event, Gaussian
from dptorch.tasks.optimizer import optimizer_spec
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say, show_table
from dptorch.training.run_folder import claim_folder

_MOVES = {"replace": "2C, as one {} is replaced", "add_remove": "C, as one {} is added or removed"}
_TIGHT = "epsilon is the tight total."
_LOOSE = "epsilon is an upper bound. At these settings it may lie more than 1% above the true total."
_PAPER = " epsilon_paper is D-ZOA's equation 29, which is not a bound."


def budget_command(request: Request, world: World) -> int:
    config = compose(request)
    if config.epochs:
        raise InputError("budget reads no data, so it cannot count the rounds of epochs. Give rounds.")
    if config.algorithm.picked:  # with no algorithm named, a round is one release
        config = compose(request.plus("algorithm=dgd"))
    privacy, budget = config.privacy, config.privacy.budget()
    if budget is None:
        raise InputError(
            "Give privacy.epsilon to get the noise, or privacy.noise_multiplier or privacy.round_epsilon to get ε."
        )
    if config.batch_size is not None and privacy.sample_rate == 1:
        raise InputError("budget reads no data. Give privacy.sample_rate, the batch size over an agent's mean count.")
    if config.learns_its_schema:
        raise InputError("budget reads no data, and the share of a private schema depends on the table. Leave it out.")
    count, kind = _count_releases(config), algorithm_class(config)
    event, reserved = calibrated(
        budget, kind.reserved_shares(config.algorithm.settings, budget), count, privacy.sample_rate
    )
    releases = Counter[Event]({event: count}) + Counter(reserved.values())
    figures, tight = _figures(event, count, releases, budget.delta), is_tight(releases, budget.delta)
    show_table(("figure", "value"), list(figures.items()))
    say(
        "The noise on a sum of gradients clipped to C has deviation noise_multiplier × "
        f"{_MOVES[budget.adjacency].format(budget.unit)}.",
        *(
            f"epsilon includes one release of the {name}, at a multiplier of {own.noise_multiplier:.6g}."
            for name, own in reserved.items()
        ),
        (_TIGHT if tight else _LOOSE) + (_PAPER if "epsilon_paper" in figures else ""),
    )
    if config.out:
        write_json(claim_folder(config.out, "budget", False, world)[0] / "budget.json", figures | {"tight": tight})
    return 0


def _count_releases(config: Config) -> int:
    algorithm, kind = config.algorithm, algorithm_class(config)
    if kind.traits.solves != "learning":
        raise InputError(f"{algorithm.name} calibrates its own noise from its problem. Run it to see its ε.")
    declared = kind.traits.count_releases(algorithm.settings | algorithm.args)
    if not is_shipped(kind) and declared != _releases_when_built(kind, config):
        raise InputError(
            f"budget cannot count the releases of {kind.__name__}: its releases_per_round is not the {declared} that "
            "its traits declare. Set Traits.releases to the number, or to the key that holds it."
        )
    return (
        config.rounds or default_rounds(kind, linear_loss(config) if config.problem.family == "linear" else None)
    ) * declared


def _releases_when_built(kind: type[AgentOptimizer], config: Config) -> int:
    network = Network(nx.cycle_graph(3))
    return instantiate(kind, optimizer_spec(config, 1), [torch.zeros(3, 7).double()], network).releases_per_round


def _figures(event: Gaussian, count: int, releases: Releases, delta: float) -> dict[str, float]:
    multiplier = event.noise_multiplier
    figures = {
        "releases": count,
        "noise_multiplier": multiplier,
        "delta": delta,
        "epsilon": tight_epsilon(releases, delta),
        "epsilon_moments": moments_epsilon(releases, delta),
    }
    if event.sample_rate == 1:
        figures["round_epsilon"] = round_multiplier(multiplier, delta)
        figures["epsilon_paper"] = paper_total(figures["round_epsilon"], delta, count)
    return figures
