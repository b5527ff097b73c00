"""This is the experiment behind ``dptorch leak``: run an algorithm, record its messages, and attack them.

Each algorithm solves two problems. In the digit problem, each agent holds one 8 × 8 image for logistic regression, so
its gradient is a multiple of that image. In the rendezvous, agent j holds a position p_j and minimizes ½‖x − p_j‖², so
its gradient at x gives p_j away.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dptorch.attacks.reconstruct import ATTACKS, Public, View
from dptorch.autotune.factory import instantiate
from dptorch.comm.hooks import Recorder
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.config.regression import fixed_penalty
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.private import protect, require_takes_a_budget
from dptorch.privacy.noise import IndependentNoise
from dptorch.problems.linear.objective import LinearObjective
from dptorch.tasks.optimizer import noise_seed, optimizer_spec
from dptorch.training.reports.leak_figure import DIGIT_SHAPE, Leak

_FIRST_DIGIT = 2  # the row of scikit-learn's digits that agent 0 holds; the other agents hold the next ones
_MAX_PIXEL = 16  # in scikit-learn's digits
_START_STD = 0.1  # of the agents' random initial states
_TINY = 1e-300  # keeps a blank picture from dividing by zero

# The logistic loss has a Hessian of norm at most ‖a‖²/4 on a record a. Pixels lie in [0, 1], with a mean square of
# about ¼, so this estimate needs no private data.
_LOGISTIC_CURVATURE_PER_FEATURE = 1 / 16


@dataclass(frozen=True)
class Secrets:
    """These are the agents' private data, with one row for each agent.

    Attributes:
        pictures: The digits, as 64 pixels in [0, 1].
        labels: Whether each digit is odd.
        positions: The points in [−1, 1]² from which the agents meet.
    """

    pictures: np.ndarray
    labels: np.ndarray
    positions: np.ndarray


class _Recovery(NamedTuple):
    """An attack's estimate of one victim's gradient, the true gradient, and the point at which it was taken."""

    estimate: Tensor
    truth: Tensor
    point: Tensor


@dataclass(frozen=True)
class _Recording:
    """A recording holds what an adversary saw of one algorithm on one problem.

    The attacks get only ``view`` and ``public``. The noiseless ``objective`` and the agents' ``points``, by round,
    serve to score them.
    """

    view: View
    public: Public
    victims: set[int]
    objective: LinearObjective
    points: dict[int, Tensor]

    def attack(self, name: str) -> dict[int, _Recovery]:
        """Return what an attack recovers, for each victim to which it applies."""
        recoveries = {}
        for victim in self.victims:
            recovered = ATTACKS[name](self.view, self.public, victim)
            if recovered is None:
                continue
            points = self.points[recovered.round]
            point = points[victim]
            loss_gradient = self.objective.gradient(points)[victim]
            penalty_gradient = self.objective.l2 * point
            # The penalty holds no secret, so recovering it earns no credit. But it cannot be subtracted from a
            # direction, whose scale is unknown.
            if name == "direction":
                recoveries[victim] = _Recovery(recovered.gradient, loss_gradient + penalty_gradient, point)
            else:
                recoveries[victim] = _Recovery(recovered.gradient - penalty_gradient, loss_gradient, point)
        return recoveries


def make_secrets(agents: int, seed: int | None) -> Secrets:
    """Return a digit and a random position for each agent."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    rows = slice(_FIRST_DIGIT, _FIRST_DIGIT + agents)
    return Secrets(
        pictures=digits.data[rows] / _MAX_PIXEL,
        labels=digits.target[rows] % 2,
        positions=np.random.default_rng(seed).uniform(-1, 1, (agents, 2)),
    )


def find_leaks(label: str, config: Config, topology: Topology, secrets: Secrets) -> list[Leak]:
    """Run one algorithm on both problems, and return the result of each attack that applies to it."""
    if config.has_conditions:
        raise InputError(
            "The attacks of leak assume a perfect network. Leave faults, compression and Byzantine agents out."
        )
    agents = topology.agents
    pixels_and_constant = np.column_stack([secrets.pictures, np.ones(agents)])
    digits = _record(config, topology, pixels_and_constant, secrets.labels, "logistic", fixed_penalty(config)[1])

    # Two records for each agent, √2 times the unit vectors with targets √2 p_j, make its mean loss ½‖x − p_j‖².
    scale = 2**0.5
    unit_vectors = np.tile(np.eye(2), (agents, 1))
    rendezvous = _record(config, topology, unit_vectors * scale, secrets.positions.ravel() * scale, "squared", 0.0)

    adversary = "agent" if config.curious else "eavesdropper"
    leaks = []
    for attack in ATTACKS:
        recoveries = digits.attack(attack)
        if recoveries:
            leaks.append(_score(label, attack, adversary, recoveries, rendezvous.attack(attack)))
    return leaks


def _record(
    config: Config, topology: Topology, features: np.ndarray, targets: np.ndarray, loss: str, l2: float
) -> _Recording:
    """Train on one problem, and record the messages that the curious agents see, or all if there are none."""
    network = Network(topology)

    def make_objective() -> LinearObjective:
        return LinearObjective(Records.split(network, features, targets), loss, l2=l2, intercept=False)

    noiseless_objective = make_objective()
    objective = make_objective()  # a privacy budget adds clipping and noise to this one
    objective.weight.copy_(_START_STD * network.stream("start", config.public_seed).normal(objective.size))
    loss_curvature = objective.size * _LOGISTIC_CURVATURE_PER_FEATURE if loss == "logistic" else 1.0
    optimizer = _build_optimizer(config, objective, loss_curvature + l2)
    recorder = network.register_hook(Recorder(config.curious or None))

    rounds = config.rounds or 0
    points = {}
    step_sizes = []
    for round_ in range(1, rounds + 1):
        if round_ in (1, 2, rounds):  # the only rounds whose gradients an attack recovers
            points[round_] = optimizer.flat().clone()
        optimizer.step(objective)
        step_sizes.append(float(optimizer.step_size()))

    weights = topology.row_stochastic if optimizer.traits.links == "directed" else topology.weights
    public = Public(type(optimizer), weights.toarray(), step_sizes)
    victims = set(range(network.agents)) - set(config.curious)
    return _Recording(recorder.view, public, victims, noiseless_objective, points)


def _build_optimizer(config: Config, objective: LinearObjective, curvature: float) -> AgentOptimizer:
    """Return the optimizer, at a learning rate that is stable for ``curvature``, and private if there is a budget."""
    optimizer_class = algorithm_class(config)
    network = objective.network
    spec = optimizer_spec(config, config.rounds or 0)
    spec = replace(spec, settings={**spec.settings, "start_spread": None})  # the start is random already
    learning_rate = optimizer_class.stable_step(network.topology, spec.settings) / curvature
    optimizer = instantiate(optimizer_class, spec, objective.parameters(), network, lr=learning_rate)

    budget = config.privacy.budget()
    if budget:
        require_takes_a_budget(optimizer.refuses_privacy)
        budget = replace(budget, noise="independent", adjacency="replace")
        seed = noise_seed(config, network)
        protect(optimizer, objective, budget, IndependentNoise(network, seed), spec.rounds, seed)
    return optimizer


def _score(
    label: str, attack: str, adversary: str, digits: dict[int, _Recovery], rendezvous: dict[int, _Recovery]
) -> Leak:
    """Return how well an attack recovered the digit problem's gradients, and what it shows of both secrets."""
    estimates = torch.stack([recovery.estimate for recovery in digits.values()])
    truths = torch.stack([recovery.truth for recovery in digits.values()])
    errors = (estimates - truths).norm(dim=1) / truths.norm(dim=1)
    cosines = torch.cosine_similarity(estimates, truths, eps=0)
    if attack == "direction":  # it does not recover the sign
        cosines = cosines.abs()
    positions = [(recovery.point - recovery.estimate).numpy() for recovery in rendezvous.values()]
    return Leak(
        algorithm=label,
        attack=attack,
        adversary=adversary,
        relative_error=float(errors.median()),
        cosine=float(cosines.median()),
        victim=next(iter(digits)),
        picture=_picture_from_gradient(estimates[0].numpy()),
        positions=np.array(positions),
    )


def _picture_from_gradient(gradient: np.ndarray) -> np.ndarray:
    """Return the image that a per-sample gradient shows, scaled to [0, 1].

    The gradient is the pixels times the loss's derivative. Its last entry, for the constant feature, gives the sign.
    """
    pixels = gradient[:-1] * np.sign(gradient[-1])
    scaled = (pixels - pixels.min()) / max(np.ptp(pixels), _TINY)
    return scaled.reshape(DIGIT_SHAPE)
