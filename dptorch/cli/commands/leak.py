"""dptorch leak: attack each algorithm's messages, on a digit problem and on a rendezvous."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.json_files import write_json
from dptorch.attacks.reconstruct import ATTACKS, Public, View
from dptorch.autotune.factory import instantiate
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.labels import require_all_taken, shared_with
from dptorch.cli.hydra.overrides import Request
from dptorch.comm.hooks import Recorder
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.private import protect, require_takes_a_budget
from dptorch.optim.registry import shipped_algorithms
from dptorch.privacy.noise import IndependentNoise
from dptorch.problems.linear.objective import LinearObjective
from dptorch.tasks.agents import build_topology, count_nodes, own_graph
from dptorch.tasks.optimizer import noise_seed, optimizer_spec
from dptorch.tasks.world import World
from dptorch.training.reports.leak_figure import Leak, draw_leaks
from dptorch.training.reports.tensorboard import Board
from dptorch.training.reports.terminal import say, show_folder, show_table
from dptorch.training.run_folder import claim_folder

_SHOWN = ("dgd", "diging", "aug_dgm", "extra", "push_pull", "pdg_ds", "pdg_nds")
_SHOWN_CERTIFIED = ("diging", "pdg_ds", "pdg_nds")
_DEFAULTS = ("agents=6", "rounds=2000", "seed=0", "problem.l2=0.4")
_CERTIFIED_ROUNDS = "rounds=2"  # the fewest that the attacks need, and so the least noise that the budget allows
_LESSONS = (
    "The baselines give away a gradient, and so a record, in their first messages.",
    "PDG hides the scale, so those attacks miss. It still leaks the direction, which is enough for a picture, "
    "and the gradient at the optimum.",
    "Only a certified run bounds every attack, these and any other.",
)


Found = dict[int, tuple[Tensor, Tensor, Tensor]]
"""For each victim: the recovered gradient, the true one, and the point at which it was taken."""


@dataclass(frozen=True)
class _Recording:
    """One algorithm on one of the two problems. ``truth`` and the ``points`` by round only score the attacks."""

    view: View
    public: Public
    victims: set[int]
    truth: LinearObjective
    points: dict[int, Tensor]

    def attack(self, name: str) -> Found:
        found = {}
        for victim in self.victims:
            if (recovered := ATTACKS[name](self.view, self.public, victim)) is not None:
                x = self.points[recovered.round]
                guess, true, public = recovered.gradient, self.truth.gradient(x)[victim], self.truth.l2 * x[victim]
                # The regulariser holds no secret, so it earns no credit; but a bare direction cannot shed it.
                pair = (guess, true + public) if name == "direction" else (guess - public, true)
                found[victim] = *pair, x[victim]
        return found


def _record(
    config: Config, topology: Topology, data: tuple[np.ndarray, np.ndarray], loss: str, l2: float
) -> _Recording:
    if config.has_conditions:
        raise InputError("The attacks of leak assume a perfect network. Leave faults, compression and bad agents out.")
    network, rounds = Network(topology), config.rounds or 0
    truth, objective = (LinearObjective(Records.split(network, *data), loss, l2=l2, intercept=False) for _ in range(2))
    objective.weight.copy_(0.1 * network.stream("start", config.public_seed).normal(objective.size))
    curvature = (objective.size / 16 if loss == "logistic" else 1.0) + l2  # public: pixels lie in [0, 1]
    optimizer = _optimizer(config, objective, curvature)
    recorder = network.register_hook(Recorder(config.curious or None))
    points, steps = {}, []
    for round_ in range(1, rounds + 1):
        if round_ in (1, 2, rounds):
            points[round_] = optimizer.flat().clone()
        optimizer.step(objective)
        steps.append(float(optimizer.step_size()))
    weights = topology.row_stochastic if optimizer.traits.links == "directed" else topology.weights
    public = Public(type(optimizer), weights.toarray(), steps)
    return _Recording(recorder.view, public, set(range(network.agents)) - set(config.curious), truth, points)


def _optimizer(config: Config, objective: LinearObjective, curvature: float) -> AgentOptimizer:
    kind, network = algorithm_class(config), objective.network
    recipe = optimizer_spec(config, config.rounds or 0)
    recipe = replace(recipe, settings={**recipe.settings, "start_spread": None})  # the start is random already
    step = kind.stable_step(network.topology, recipe.settings) / curvature
    optimizer = instantiate(kind, recipe, objective.parameters(), network, lr=step)
    if budget := config.privacy.budget():
        require_takes_a_budget(optimizer.refuses_privacy)
        independent, seed = replace(budget, noise="independent", adjacency="replace"), noise_seed(config, network)
        protect(optimizer, objective, independent, IndependentNoise(network, seed), recipe.rounds, seed)
    return optimizer


def leak_command(request: Request, world: World) -> int:
    from sklearn.datasets import load_digits

    configs = _configs(request)
    base = next(iter(configs.values()))
    topology = _topology(base)
    digits, chosen = load_digits(), slice(2, 2 + topology.agents)
    pictures, labels = digits.data[chosen] / 16, digits.target[chosen] % 2
    places = np.random.default_rng(base.public_seed).uniform(-1, 1, (topology.agents, 2))
    leaks = [leak for entry in configs.items() for leak in _leaks(*entry, topology, (pictures, labels), places)]
    folder, _ = claim_folder(base.out, "leak", False, world)
    _report(folder, leaks, pictures, places)
    return 0


def _topology(config: Config) -> Topology:
    graph = own_graph(config)
    agents = count_nodes(graph) or config.agents or 0
    if not 3 <= agents <= 100 or not set(config.curious) < set(range(agents)) or (config.rounds or 0) < 2:
        raise InputError("The demo takes 3 to 100 agents, at least 2 rounds, and curious agents that leave a victim.")
    return build_topology(config, agents, graph)


def _leaks(
    label: str, config: Config, topology: Topology, digits: tuple[np.ndarray, np.ndarray], places: np.ndarray
) -> list[Leak]:
    pictures, labels = digits
    axes = np.tile(np.eye(2) * 2**0.5, (len(places), 1))  # two records make f_j = ½‖x − p_j‖²
    reading = _record(
        config, topology, (np.column_stack([pictures, np.ones(len(labels))]), labels), "logistic", config.problem.l2
    )
    meeting = _record(config, topology, (axes, places.ravel() * 2**0.5), "squared", 0.0)
    adversary = "agent" if config.curious else "eavesdropper"
    return [
        _scored(label, name, adversary, found, meeting.attack(name))
        for name in ATTACKS
        if (found := reading.attack(name))
    ]


def _report(folder: Path, leaks: list[Leak], pictures: np.ndarray, places: np.ndarray) -> None:
    header = ("algorithm", "attack", "adversary", "relative_error", "cosine")
    rows = [[getattr(leak, name) for name in header] for leak in leaks]
    write_json(folder / "leak.json", [dict(zip(header, row, strict=True)) for row in rows])
    with Board(folder) as board:
        if leaks:
            figure = draw_leaks(leaks, pictures, places)
            figure.savefig(folder / "leak.png")
            board.writer.add_figure("leak/all", figure, close=False)
        for leak in leaks:
            pair = np.hstack([pictures[leak.victim].reshape(8, 8), np.ones((8, 1)), leak.picture])
            board.writer.add_image(
                f"{leak.algorithm}/{leak.attack}", pair.repeat(16, 0).repeat(16, 1), dataformats="HW"
            )
    show_table(header, rows)
    say("Each figure is the median over the victims. An error near 0, or a cosine near 1, is a leak.", *_LESSONS)
    show_folder(folder)


def _configs(request: Request) -> dict[str, Config]:
    if any(key.split(".")[0] in ("data", "experiment") or key in ("problem", "problem.l1") for key in request.keys):
        raise InputError("The demo has its own data and problems. To attack yours, use Recorder and ATTACKS.")
    base = compose(request.only(o for o in request.overrides if not o.key.startswith("algorithm.")))
    names = base.algorithms or ([base.algorithm.name] if "algorithm" in request.keys else [])
    defaults = request.only(()).plus(*_DEFAULTS, *([_CERTIFIED_ROUNDS] if base.privacy.has_budget else []))
    if request.text("privacy.adversary") == "agent":
        defaults = defaults.plus("curious=[1]")
    shared = {name: shared_with(name, request) for name in names or _SHOWN}
    require_all_taken(request, shared)
    requests = {name: defaults.plus(*own.overrides, f"algorithm={name}") for name, own in shared.items()}
    if not names and not base.privacy.has_budget:
        certified = defaults.plus("privacy.epsilon=1", _CERTIFIED_ROUNDS)
        requests |= {
            f"{a} (certified)": certified.plus(*shared[a].overrides, f"algorithm={a}") for a in _SHOWN_CERTIFIED
        }
    return {label: _attackable(compose(own)) for label, own in requests.items()}


def _attackable(config: Config) -> Config:
    if algorithm_class(config).traits.message_form is None:
        others = [name for name, kind in shipped_algorithms().items() if kind.traits.message_form]
        raise InputError(
            f"No attack here fits the messages of {config.algorithm.name}. Choose from: {', '.join(others)}."
        )
    return config


def _scored(label: str, name: str, adversary: str, found: Found, meeting: Found) -> Leak:
    recovered, true, _ = map(torch.stack, zip(*found.values(), strict=True))
    errors, cosines = (
        (recovered - true).norm(dim=1) / true.norm(dim=1),
        torch.cosine_similarity(recovered, true, eps=0),
    )
    cosine = cosines.abs().median() if name == "direction" else cosines.median()
    # A record's gradient is its pixels times a slope, and the constant feature's entry has that slope's sign.
    slopes = recovered[0].numpy()
    pixels = slopes[:-1] * np.sign(slopes[-1])
    picture = ((pixels - pixels.min()) / max(np.ptp(pixels), 1e-300)).reshape(8, 8)
    positions = np.array([(x - gradient).numpy() for gradient, _, x in meeting.values()])
    return Leak(label, name, adversary, float(errors.median()), float(cosine), next(iter(found)), picture, positions)
