"""``dptorch leak`` shows what gradient leakage attacks recover from each algorithm's messages.

This module chooses the runs and reports on them. The experiment itself is in ``leak_experiment``.
"""

from pathlib import Path

import numpy as np

from dptorch._utils.json_files import write_json
from dptorch.cli.commands.leak_experiment import Secrets, find_leaks, make_secrets
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.labels import require_all_taken, shared_with
from dptorch.cli.hydra.overrides import Request
from dptorch.comm.topology import Topology
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.optim.registry import shipped_algorithms
from dptorch.tasks.agents import build_topology, count_nodes, own_graph
from dptorch.tasks.world import World
from dptorch.training.reports.leak_figure import DIGIT_SHAPE, Leak, draw_leaks
from dptorch.training.reports.tensorboard import Board
from dptorch.training.reports.terminal import say, show_folder, show_table
from dptorch.training.run_folder import claim_folder

_DEFAULT_ALGORITHMS = ("dgd", "diging", "aug_dgm", "extra", "push_pull", "pdg_ds", "pdg_nds")
_DEFAULT_CERTIFIED_ALGORITHMS = ("diging", "pdg_ds", "pdg_nds")
_DEFAULT_OVERRIDES = ("agents=6", "rounds=2000", "seed=0", "problem.l2=0.4")
_MIN_AGENTS = 3
_MAX_AGENTS = 100
_MIN_ROUNDS = 2  # the attacks compare the first two rounds
_CERTIFIED_ROUNDS = f"rounds={_MIN_ROUNDS}"  # the fewest rounds get the least noise that the budget allows
_IMAGE_ZOOM = 16  # TensorBoard would blur an image of 8 × 8 pixels

_COLUMNS = ("algorithm", "attack", "adversary", "relative_error", "cosine")
_NOTES = (
    "Each figure is the median over the victims. An error near 0, or a cosine near 1, is a leak.",
    "The baselines give away a gradient, and so a record, in their first messages.",
    "PDG hides the scale, so those attacks miss. It still leaks the direction, which is enough for a picture, "
    "and the gradient at the optimum.",
    "Only a certified run bounds every attack, these and any other.",
)


def leak_command(request: Request, world: World) -> int:
    """Attack each algorithm on the same graph and data, and report what the attacks recover."""
    configs = _configs_by_label(request)
    first_config = next(iter(configs.values()))
    topology = _checked_topology(first_config)
    secrets = make_secrets(topology.agents, first_config.public_seed)
    leaks = []
    for label, config in configs.items():
        leaks += find_leaks(label, config, topology, secrets)
    folder, _ = claim_folder(first_config.out, "leak", False, world)
    _report(folder, leaks, secrets)
    return 0


def _configs_by_label(request: Request) -> dict[str, Config]:
    """Return the settings of each run. If no algorithm and no budget is given, some private runs are added."""
    for key in request.keys:
        if key.split(".")[0] in ("data", "experiment") or key in ("problem", "problem.l1"):
            raise InputError("The demo has its own data and problems. To attack yours, use Recorder and ATTACKS.")
    general = [override for override in request.overrides if not override.key.startswith("algorithm.")]
    base = compose(request.only(general))
    chosen = base.algorithms
    if not chosen and "algorithm" in request.keys:
        chosen = [base.algorithm.name]

    defaults = request.only(()).plus(*_DEFAULT_OVERRIDES)
    if base.privacy.has_budget:
        defaults = defaults.plus(_CERTIFIED_ROUNDS)
    if request.text("privacy.adversary") == "agent":
        defaults = defaults.plus("curious=[1]")

    shared = {name: shared_with(name, request) for name in chosen or _DEFAULT_ALGORITHMS}
    require_all_taken(request, shared)
    requests = {name: defaults.plus(*shared[name].overrides, f"algorithm={name}") for name in shared}
    if not chosen and not base.privacy.has_budget:
        certified = defaults.plus("privacy.epsilon=1", _CERTIFIED_ROUNDS)
        for name in _DEFAULT_CERTIFIED_ALGORITHMS:
            requests[f"{name} (certified)"] = certified.plus(*shared[name].overrides, f"algorithm={name}")

    configs = {}
    for label, run_request in requests.items():
        configs[label] = compose(run_request)
        _require_attackable(configs[label])
    return configs


def _require_attackable(config: Config) -> None:
    """Raise an error unless the algorithm declares a form of message that the attacks can read."""
    if algorithm_class(config).traits.message_form is not None:
        return
    attackable = [name for name, algorithm in shipped_algorithms().items() if algorithm.traits.message_form]
    raise InputError(
        f"No attack here fits the messages of {config.algorithm.name}. Choose from: {', '.join(attackable)}."
    )


def _checked_topology(config: Config) -> Topology:
    """Return the graph, or raise an error if the agents or the rounds do not suit the experiment."""
    graph = own_graph(config)
    agents = count_nodes(graph) or config.agents or 0
    has_enough_rounds = (config.rounds or 0) >= _MIN_ROUNDS
    if not (_MIN_AGENTS <= agents <= _MAX_AGENTS and has_enough_rounds and set(config.curious) < set(range(agents))):
        raise InputError(
            f"The demo takes {_MIN_AGENTS} to {_MAX_AGENTS} agents, at least {_MIN_ROUNDS} rounds, "
            "and curious agents that leave a victim."
        )
    return build_topology(config, agents, graph)


def _report(folder: Path, leaks: list[Leak], secrets: Secrets) -> None:
    """Write leak.json, leak.png and the TensorBoard images, and print the table."""
    rows = [[getattr(leak, column) for column in _COLUMNS] for leak in leaks]
    write_json(folder / "leak.json", [dict(zip(_COLUMNS, row, strict=True)) for row in rows])
    with Board(folder) as board:
        if leaks:
            figure = draw_leaks(leaks, secrets.pictures, secrets.positions)
            figure.savefig(folder / "leak.png")
            board.writer.add_figure("leak/all", figure, close=False)
        for leak in leaks:
            image = _side_by_side(secrets.pictures[leak.victim].reshape(DIGIT_SHAPE), leak.picture)
            board.writer.add_image(f"{leak.algorithm}/{leak.attack}", image, dataformats="HW")
    show_table(_COLUMNS, rows)
    say(*_NOTES)
    show_folder(folder)


def _side_by_side(original: np.ndarray, recovered: np.ndarray) -> np.ndarray:
    """Return one enlarged image of two digits, with a white line between them."""
    line = np.ones((len(original), 1))
    image = np.hstack([original, line, recovered])
    return image.repeat(_IMAGE_ZOOM, axis=0).repeat(_IMAGE_ZOOM, axis=1)
