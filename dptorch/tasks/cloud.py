"""A task that runs the cloud method on one of its papers' problems."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from scipy.special import ndtri
from torch import Tensor

from dptorch._utils.files import write_tensors
from dptorch.autotune.factory import instantiate
from dptorch.comm.hooks import Hook, Messages
from dptorch.config.algorithms import subclass_of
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
from dptorch.tasks.task import Task
from dptorch.tasks.world import World


@dataclass(kw_only=True)
class CloudTask(Task):
    optimizer: Cloud
    example: CloudExample

    def prepare(self) -> None:
        self._optimum = constrained_optimum(self.example.costs.total, self.example.constraints)

    def _joint(self) -> Tensor | None:
        everyone = self.network.gather(self.network.by_agent(self.optimizer.solution))
        return None if everyone is None else self.optimizer.joint_state(everyone).cpu()

    def metrics(self) -> dict[str, Tensor]:
        state, multipliers = self._joint(), self.optimizer.multipliers
        if state is None or multipliers is None:
            return {}
        return {
            "objective": self.example.costs.total(state),
            "primal_error": (state - self._optimum.x).norm(dim=1),
            "dual_error": (multipliers.cpu() - self._optimum.multipliers).norm(dim=1),
        }

    def save(self, folder: Path, writes: bool) -> list[str]:
        state, multipliers = self._joint(), self.optimizer.multipliers
        if writes and state is not None and multipliers is not None:
            write_tensors(folder / "model.pt", {"x": state[0].clone(), "multipliers": multipliers[0].cpu().clone()})
            rows = [(f"x{position}", value) for position, value in enumerate(state[0].tolist())]
            write_csv(folder / "solution.csv", ("name", "value"), rows)
        return []


def cloud_task(config: Config, world: World, canary: int | None) -> CloudTask:
    example, rounds = EXAMPLES[config.problem.name](), config.rounds or USUAL_ROUNDS
    constraints = example.constraints
    settle_agents({"agents": config.agents, config.problem.name: len(constraints.sizes)})
    network = world.network(len(constraints.sizes), config)
    states = torch.zeros(network.rows, constraints.sizes[0], dtype=torch.float64, device=network.device)
    problem = constraints, Box(-10.0, 10.0), slater_bound(example.costs.total, constraints, 0.0)
    optimizer = instantiate(
        subclass_of(Cloud, config.algorithm._target_), optimizer_spec(config, rounds), [states], network, *problem
    )
    guarantee = Guarantee(seeded=config.seed is not None)
    if config.privacy.has_budget:
        guarantee = _protect(optimizer, example, config)
    if canary is not None and optimizer.mechanism is not None:
        network.register_hook(_moving_a_report(constraints, optimizer.mechanism.scales, config.privacy.radius, canary))
    costs = example.costs.for_rows(network.per_row(range(network.agents), torch.int64)[:, 0])
    return CloudTask(
        config=config,
        rounds=rounds,
        optimizer=optimizer,
        closure=costs,
        guarantee=guarantee,
        noise_seed=optimizer.seed,
        example=example,
    )


def _protect(optimizer: Cloud, example: CloudExample, config: Config) -> Guarantee:
    privacy, kind, paper = config.privacy, config.privacy.distribution, optimizer.variant == "paper"
    if privacy.noise_multiplier or privacy.noise != "independent":
        raise InputError("cloud adds its own noise. Give privacy.epsilon or privacy.round_epsilon alone.")
    optimizer.seed = noise_seed(config, optimizer.network)
    mechanism = optimizer.protect(
        privacy.epsilon or privacy.round_epsilon or 0.0,
        privacy.delta,
        radius=privacy.radius,
        noise=kind,
        per_stream=privacy.epsilon is None,
        constants=example.published.get(kind),
    )
    whose = "the agents' reported trajectories differ" if paper else "one agent's reported trajectory differs"
    guarantee = Guarantee(
        mechanism.ledger,
        privacy.delta if kind == "gaussian" else 0.0,
        f"{whose} by at most {privacy.radius:g} in {'ℓ1' if kind == 'laplace' else 'ℓ2'}, over all rounds",
        "anyone who sees what the cloud sends",
        seeded=config.seed is not None,
        scope=f"{COORDINATOR_SCOPE} It does not protect the costs f_i.",
    )
    if not paper:
        return guarantee
    z = optimizer.stream_multiplier
    stream = float(privacy.round_epsilon or (1 / z if kind == "laplace" else (0.5 / z - ndtri(privacy.delta)) / z))
    remark = f"The paper's ε = {stream:.6g} is for each stream alone; this one is for all together."
    return replace(guarantee, claims=lambda _: {"epsilon": stream, "epsilon_paper": stream}, remark=remark)


def _moving_a_report(constraints: Constraints, scales: Tensor, radius: float, side: int) -> Hook:
    """For an audit: by ∓B/2 in round 1, along the coordinate that the noise hides least."""
    moves = torch.eye(constraints.dimension, dtype=torch.float64) * radius / 2
    change = (constraints.entries(moves) - constraints.entries(-moves))[:, : constraints.count]
    exposure = (change / scales[: constraints.count]).nan_to_num().norm(dim=1)
    agent, entry = divmod(int(exposure.argmax()), constraints.sizes[0])

    def hook(sent: Messages) -> Tensor | None:
        if (sent.name, sent.round) != ("x", 1):
            return None
        payload = sent.payload.clone()
        payload[agent, :, entry] += radius * (side - 0.5)
        return payload

    return hook
