"""``dptorch budget`` gives the noise for a privacy budget, or the budget for a noise level. It reads no data."""

from collections import Counter

import networkx as nx
import torch

from dptorch._utils.json_files import write_json
from dptorch.autotune.factory import instantiate
from dptorch.autotune.rounds import default_rounds
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.comm.network import Network
from dptorch.config.algorithms import algorithm_class, constructor_arguments
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss
from dptorch.errors import InputError
from dptorch.optim.base.keys import is_shipped
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.private import calibrated
from dptorch.privacy.accounting.accountants import Releases, is_tight, moments_epsilon, tight_epsilon
from dptorch.privacy.accounting.calibration import paper_total, round_multiplier
from dptorch.privacy.accounting.events import Event, Gaussian
from dptorch.tasks.guarantee import warnings_on_delta
from dptorch.tasks.optimizer import optimizer_spec
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say, show_table
from dptorch.training.run_folder import claim_folder

_SENSITIVITY = {"replace": "2C, as one {unit} is replaced", "add_remove": "C, as one {unit} is added or removed"}
_TIGHT_NOTE = "epsilon is the tight total."
_LOOSE_NOTE = "epsilon is an upper bound. At these settings it may lie more than 1% above the true total."
_PAPER_NOTE = " epsilon_paper is D-ZOA's equation 29, which is not a bound."

# A user's optimizer is built once on a toy problem of this size, only to ask it for its releases in a round.
_PROBE_AGENTS = 3
_PROBE_PARAMETERS = 7


def budget_command(request: Request, world: World) -> int:
    """Print the noise multiplier and the ε of a run, and write them to budget.json if ``out`` is given."""
    config = compose(request)
    if config.epochs or config.algorithm.settings.get("local_epochs"):
        raise InputError(
            "budget reads no data, so it cannot count the steps of epochs. Give rounds and any local_steps."
        )
    if config.algorithm.picked and not config.inference:  # with no algorithm named, a round is one release
        config = compose(request.plus("algorithm=dgd"))
    budget = config.privacy.budget()
    if budget is None:
        raise InputError(
            "Give privacy.epsilon to get the noise, or privacy.noise_multiplier or privacy.round_epsilon to get ε."
        )
    _require_no_need_for_data(config)

    count = _count_releases(config)
    shares = algorithm_class(config).reserved_shares(config.algorithm.settings | constructor_arguments(config), budget)
    event, reserved = calibrated(budget, shares, count, config.privacy.sample_rate)
    releases = Counter[Event]({event: count}) + Counter(reserved.values())
    values = _accounting_values(event, count, releases, budget.delta)
    tight = is_tight(releases, budget.delta)

    sensitivity = _SENSITIVITY[budget.adjacency].format(unit=budget.unit)
    notes = [f"The noise on a sum of gradients clipped to C has standard deviation noise_multiplier × {sensitivity}."]
    for name, release in reserved.items():
        notes.append(f"epsilon includes one release of the {name}, at a multiplier of {release.noise_multiplier:.6g}.")
    epsilon_note = _TIGHT_NOTE if tight else _LOOSE_NOTE
    if "epsilon_paper" in values:
        epsilon_note += _PAPER_NOTE
    show_table(("figure", "value"), list(values.items()))
    say(*notes, epsilon_note, *warnings_on_delta(budget.delta))

    if config.out:
        folder, _ = claim_folder(config.out, "budget", False, world)
        write_json(folder / "budget.json", values | {"tight": tight})
    return 0


def _require_no_need_for_data(config: Config) -> None:
    """Raise an error if the accounting depends on the data, which this command does not read."""
    if config.batch_size is not None and config.privacy.sample_rate == 1:
        raise InputError("budget reads no data. Give privacy.sample_rate, the batch size over an agent's mean count.")
    if config.learns_its_schema:
        raise InputError("budget reads no data, and the share of a private schema depends on the table. Leave it out.")


def _count_releases(config: Config) -> int:
    """Return the number of noisy releases in the whole run, from the algorithm's traits."""
    algorithm = config.algorithm
    optimizer_class = algorithm_class(config)
    if optimizer_class.traits.solves != "learning":
        raise InputError(f"{algorithm.name} calibrates its own noise from its problem. Run it to see its ε.")
    per_round = optimizer_class.traits.count_releases(algorithm.settings | algorithm.args)
    if not is_shipped(optimizer_class) and per_round != _releases_of_an_instance(optimizer_class, config):
        raise InputError(
            f"budget cannot count the releases of {optimizer_class.__name__}: its releases_per_round is not the "
            f"{per_round} that its traits declare. Set Traits.releases to the number, or to the key that holds it."
        )
    if config.rounds:
        return config.rounds * per_round
    loss = linear_loss(config) if config.problem.family == "linear" else None
    return default_rounds(optimizer_class, loss) * per_round


def _releases_of_an_instance(optimizer_class: type[AgentOptimizer], config: Config) -> int:
    """Return the releases in a round that an instance of the optimizer reports."""
    network = Network(nx.cycle_graph(_PROBE_AGENTS))
    parameters = [torch.zeros(_PROBE_AGENTS, _PROBE_PARAMETERS).double()]
    return instantiate(optimizer_class, optimizer_spec(config, 1), parameters, network).releases_per_round


def _accounting_values(event: Gaussian, count: int, releases: Releases, delta: float) -> dict[str, float]:
    """Return the rows of the printed table. ``releases`` holds ``count`` of ``event``, and any reserved ones."""
    values = {
        "releases": count,
        "noise_multiplier": event.noise_multiplier,
        "delta": delta,
        "epsilon": tight_epsilon(releases, delta),
        "epsilon_moments": moments_epsilon(releases, delta),
    }
    if event.sample_rate == 1:
        # round_multiplier is its own inverse, so it also gives one round's ε from the noise multiplier.
        round_epsilon = round_multiplier(event.noise_multiplier, delta)
        values["round_epsilon"] = round_epsilon
        values["epsilon_paper"] = paper_total(round_epsilon, delta, count)
    return values
