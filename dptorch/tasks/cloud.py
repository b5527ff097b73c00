"""The task of running the cloud method on one of the problems of its papers."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from scipy.special import ndtri
from torch import Tensor

from dptorch.autotune.factory import instantiate
from dptorch.comm.hooks import Hook, Messages
from dptorch.config.algorithms import algorithm_subclass
from dptorch.config.keys import Config
from dptorch.data.text import write_csv
from dptorch.errors import InputError
from dptorch.optim.base.defaults import USUAL_ROUNDS
from dptorch.optim.constrained.cloud import Cloud
from dptorch.privacy.guarantee import COORDINATOR_SCOPE, Guarantee
from dptorch.problems.constrained.cloud_examples import EXAMPLES, CloudExample
from dptorch.problems.constrained.constraints import Constraints
from dptorch.problems.constrained.optimum import constrained_optimum, slater_bound
from dptorch.problems.constrained.sets import Box
from dptorch.tasks.agents import settle_agents
from dptorch.tasks.optimizer import noise_seed, optimizer_spec
from dptorch.tasks.task import Solution, Task
from dptorch.tasks.world import World

_STATE_BOUND = 10.0  # in both papers, every entry of an agent's state lies within ± this
_SLATER_POINT = 0.0  # the origin is strictly feasible in both papers' problems


@dataclass(kw_only=True)
class CloudSolution(Solution):
    """The joint state ``x`` of the agents, and the cloud's ``multipliers``."""

    def save(self, folder: Path) -> None:
        super().save(folder)
        rows = [(f"x{position}", value) for position, value in enumerate(self.state["x"].tolist())]
        write_csv(folder / "solution.csv", ("name", "value"), rows)


@dataclass(kw_only=True)
class CloudTask(Task):
    """A coupled problem that a trusted cloud coordinates. Only the cloud's rank sees the metrics and the solution."""

    optimizer: Cloud
    example: CloudExample

    def prepare(self) -> None:
        self._optimum = constrained_optimum(self.example.costs.total, self.example.constraints)

    def _joint_state(self) -> Tensor | None:
        """Return all the agents' states as (trials, dimension), on the cloud's rank alone."""
        everyone = self.network.gather(self.network.by_agent(self.optimizer.solution))
        return None if everyone is None else self.optimizer.joint_state(everyone).cpu()

    def metrics(self) -> dict[str, Tensor]:
        state = self._joint_state()
        multipliers = self.optimizer.multipliers
        if state is None or multipliers is None:
            return {}
        return {
            "objective": self.example.costs.total(state),
            "primal_error": (state - self._optimum.x).norm(dim=1),
            "dual_error": (multipliers.cpu() - self._optimum.multipliers).norm(dim=1),
        }

    def solution(self) -> CloudSolution | None:
        state = self._joint_state()
        multipliers = self.optimizer.multipliers
        if state is None or multipliers is None:
            return None
        return CloudSolution(state={"x": state[0].clone(), "multipliers": multipliers[0].cpu().clone()})


def cloud_task(config: Config, world: World, canary: int | None) -> CloudTask:
    """Build the task. For an audit, ``canary`` picks one of two adjacent trajectories."""
    example = EXAMPLES[config.problem.name]()
    constraints = example.constraints
    rounds = config.rounds or USUAL_ROUNDS
    agents = len(constraints.sizes)
    settle_agents({"agents": config.agents, config.problem.name: agents})
    network = world.network(agents, config)

    states = torch.zeros(network.rows, constraints.sizes[0], dtype=torch.float64, device=network.device)
    optimizer = instantiate(
        algorithm_subclass(config, Cloud),
        optimizer_spec(config, rounds),
        [states],
        network,
        constraints,
        Box(-_STATE_BOUND, _STATE_BOUND),
        slater_bound(example.costs.total, constraints, _SLATER_POINT),
    )
    guarantee = Guarantee(seeded=config.seed is not None)
    if config.privacy.has_budget:
        guarantee = _protect(optimizer, example, config)
    if canary is not None and optimizer.mechanism is not None:
        network.register_hook(_canary_hook(constraints, optimizer.mechanism.scales, config.privacy.radius, canary))

    agent_of_each_row = network.per_row(range(network.agents), torch.int64)[:, 0]
    return CloudTask(
        config=config,
        rounds=rounds,
        optimizer=optimizer,
        closure=example.costs.for_rows(agent_of_each_row),
        guarantee=guarantee,
        noise_seed=optimizer.seed,
        example=example,
    )


def _protect(optimizer: Cloud, example: CloudExample, config: Config) -> Guarantee:
    """Give the cloud its noise, and return what that guarantees."""
    privacy = config.privacy
    if privacy.noise_multiplier or privacy.noise != "independent":
        raise InputError("cloud adds its own noise. Give privacy.epsilon or privacy.round_epsilon alone.")
    optimizer.seed = noise_seed(config, optimizer.network)
    mechanism = optimizer.protect(
        privacy.epsilon or privacy.round_epsilon or 0.0,
        privacy.delta,
        radius=privacy.radius,
        noise=privacy.distribution,
        per_stream=privacy.epsilon is None,
        constants=example.published.get(privacy.distribution),
    )
    is_as_published = optimizer.variant == "paper"
    is_laplace = privacy.distribution == "laplace"
    change = (
        "the agents' reported trajectories differ" if is_as_published else "one agent's reported trajectory differs"
    )
    norm = "ℓ1" if is_laplace else "ℓ2"
    guarantee = Guarantee(
        ledger=mechanism.ledger,
        delta=0.0 if is_laplace else privacy.delta,
        adjacency=f"{change} by at most {privacy.radius:g} in {norm}, over all rounds",
        adversary="anyone who sees what the cloud sends",
        seeded=config.seed is not None,
        scope=f"{COORDINATOR_SCOPE} It does not protect the costs f_i.",
    )
    if not is_as_published:
        return guarantee
    claimed = privacy.round_epsilon or _papers_epsilon(optimizer.stream_multiplier, privacy.delta, is_laplace)
    remark = f"The paper's ε = {claimed:.6g} is for each stream alone; this one is for all together."
    return replace(guarantee, claims=lambda _: {"epsilon": claimed, "epsilon_paper": claimed}, remark=remark)


def _papers_epsilon(multiplier: float, delta: float, is_laplace: bool) -> float:
    """Return the ε that the papers give one stream whose noise has this multiplier."""
    if is_laplace:
        return float(1 / multiplier)
    return float((0.5 / multiplier - ndtri(delta)) / multiplier)


def _canary_hook(constraints: Constraints, scales: Tensor, radius: float, side: int) -> Hook:
    """Return a hook that moves one report by ∓B/2 in round 1, along the coordinate that the noise hides least."""
    moves = torch.eye(constraints.dimension, dtype=torch.float64) * radius / 2
    change = (constraints.entries(moves) - constraints.entries(-moves))[:, : constraints.count]
    exposure = (change / scales[: constraints.count]).nan_to_num().norm(dim=1)
    agent, entry = divmod(int(exposure.argmax()), constraints.sizes[0])

    def hook(sent: Messages) -> Tensor | None:
        if sent.name != "x" or sent.round != 1:
            return None
        payload = sent.payload.clone()
        payload[agent, :, entry] += radius * (side - 0.5)
        return payload

    return hook
