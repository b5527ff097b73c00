"""Private steps beside Opacus, with one model for each agent."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

import dptorch as dp
from benchmarks.common import FEATURES, L2, STEP, Row, best_times, faster, logistic_data, logistic_job, ring, train
from dptorch.problems.models import cnn

CLIP = 0.5


class OpacusAgents:
    """Adapt, then combine. Opacus's noise multiplier is for adding or removing a record."""

    def __init__(self, module: nn.Module, loss: Any, data: Any, agents: int, noise: float, l2: float = 0.0) -> None:
        from opacus import GradSampleModule
        from opacus.optimizers import DPOptimizer

        warnings.filterwarnings("ignore", "Full backward hook")
        self.loss = loss
        self.batches = list(zip(*(side.chunk(agents) for side in data), strict=True))
        self.models = [GradSampleModule(copy.deepcopy(module)) for _ in range(agents)]
        options = {"noise_multiplier": noise, "max_grad_norm": CLIP, "expected_batch_size": len(data[1]) // agents}
        plain = (torch.optim.SGD(model.parameters(), STEP, weight_decay=l2) for model in self.models)
        self.optimizers = [DPOptimizer(optimizer, **options) for optimizer in plain]

    def step(self, closure: Any = None) -> None:
        for model, optimizer, (features, targets) in zip(self.models, self.optimizers, self.batches, strict=True):
            optimizer.zero_grad()
            self.loss(model(features).squeeze(1), targets).backward()
            optimizer.step()
        x = self.solution
        for model, mixed in zip(self.models, (x + x.roll(1, 0) + x.roll(-1, 0)) / 3, strict=True):
            nn.utils.vector_to_parameters(mixed, model.parameters())

    @property
    def solution(self) -> torch.Tensor:
        return torch.stack([nn.utils.parameters_to_vector(model.parameters()).detach() for model in self.models])


def compare(work: str, ours: Any, theirs: Any, rounds: int, target: float) -> Row:
    """``ours`` and ``theirs`` take the noise multiplier. Without noise their iterates must agree."""
    torch.testing.assert_close(train(*ours(1e-12), 3), train(theirs(0.0), None, 3), atol=1e-5, rtol=0)
    job = ours(1.0)
    agents = theirs(1.0)
    times = best_times(lambda: train(*job, rounds), lambda: train(agents, None, rounds), repeats=5)
    return faster(work, "Opacus", times[0] / rounds, times[1] / rounds, target)


def protected(optimizer: Any, objective: Any, noise: float) -> tuple[Any, Any]:
    dp.make_private(optimizer, objective, rounds=1000, noise_multiplier=noise, clip=CLIP, adjacency="add_remove")
    return optimizer, objective


def logistic() -> Iterator[Row]:
    data = logistic_data(100)
    module = nn.Linear(FEATURES, 1, bias=False).double()
    nn.init.zeros_(module.weight)
    yield compare(
        "Certified logistic regression, 100 agents, a round",
        lambda noise: protected(*logistic_job(ring(100), data, dp.DGD, adapt_first=True, decay=0), noise),
        lambda noise: OpacusAgents(module, binary_cross_entropy_with_logits, data, 100, noise, L2),
        rounds=10,
        target=20,
    )


def convolutional() -> Iterator[Row]:
    torch.manual_seed(0)
    data = (torch.randn(8 * 32, 1, 28, 28), torch.randint(10, (8 * 32,)))
    module = cnn((1, 28, 28), 10)

    def ours(noise: float) -> tuple[Any, Any]:
        objective = dp.ModuleObjective(dp.Records.split(ring(8), *data), module, cross_entropy)
        return protected(
            dp.DGD(objective.parameters(), objective.network, STEP, adapt_first=True, decay=0), objective, noise
        )

    work = "Private CNN, 8 agents with 32 images each, a round"
    yield compare(work, ours, lambda noise: OpacusAgents(module, cross_entropy, data, 8, noise), rounds=10, target=1)


def agreement() -> Iterator[Row]:
    from opacus.accountants import PRVAccountant

    torch.manual_seed(0)
    data = (torch.randn(32, 1, 28, 28), torch.randint(10, (32,)))
    module = cnn((1, 28, 28), 10)
    peer = OpacusAgents(module, cross_entropy, data, 1, 0.0)
    peer.step()
    objective = dp.ModuleObjective(dp.Records.split(ring(1), *data), module, cross_entropy)
    protected(dp.DGD(objective.parameters(), objective.network), objective, 1e-12)
    theirs = torch.cat([weight.grad.flatten() for weight in peer.models[0].parameters()])
    gap = float((objective.gradient(objective.point())[0] - theirs).abs().max())
    yield Row("Clipped CNN gradient, 1 agent", "Opacus", f"differs by {gap:.1e}", "≤ 1e-5", gap <= 1e-5)
    accountant = PRVAccountant()
    accountant.history = [(1.0, 0.032, 600)]
    ours = dp.tight_epsilon({dp.Gaussian(1.0, 0.032, "add_remove"): 600}, 1e-5)
    other = accountant.get_epsilon(1e-5)
    measured = f"{ours:.4f} against {other:.4f}"
    yield Row("ε at z = 1, q = 0.032, 600 steps", "Opacus (PRV)", measured, "within 2%", abs(ours / other - 1) < 0.02)
