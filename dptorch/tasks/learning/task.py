"""A task that trains a model on records spread over agents."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dptorch._compat.editions import Earlier
from dptorch.autotune.factory import OptimizerSpec, PublicStatistics, tuned_optimizer
from dptorch.comm.network import Network
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.tables.tabular import NumericTarget
from dptorch.data.text import write_csv
from dptorch.errors import InputError
from dptorch.optim.base.fault_tolerance import exact_survivors
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.traits import Traits
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.guarantee import ADJACENCY, Guarantee, noise_of
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.neural.validators import runs_only_torch_code
from dptorch.problems.objective import Objective
from dptorch.tasks.learning.conclusion import Conclusion, conclude, conclude_by_reference
from dptorch.tasks.learning.diagnostics import Diagnostics
from dptorch.tasks.learning.models.kinds import Model, make_model
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.models.neural import NeuralModel
from dptorch.tasks.learning.models.outputs import takes_probabilities, task_of
from dptorch.tasks.learning.notes import notes_on
from dptorch.tasks.learning.placement import Placement, place_records
from dptorch.tasks.learning.private_schema import SchemaRelease, cells_of, raw_schema
from dptorch.tasks.learning.stopping import Stopping, round_cap
from dptorch.tasks.optimizer import noise_seed, optimizer_spec
from dptorch.tasks.task import Learned, Task
from dptorch.tasks.world import World
from dptorch.training.reports.release import write_release

_LARGE_ROUND = 5e6  # multiplications, past which a run logs less often
_PARTIAL = "The metrics and the model are of the honest agents that stay. No test of optimality applies to them."


@dataclass(kw_only=True)
class LearningTask(Task):
    closure: Objective
    dataset: Dataset
    model: Model
    stopping: Stopping | None = None
    conclusion: Conclusion = Conclusion()

    def prepare(self) -> None:
        self._diagnostics = Diagnostics(self.config, self.dataset, self.model, self.keeps_data)

    def metrics(self) -> dict[str, Tensor]:
        return self._diagnostics.metrics(self.optimizer.solution)

    def is_done(self) -> bool:
        return self.stopping is not None and self.stopping.is_done(self.optimizer.solution, self.optimizer.round)

    def conclude(self) -> tuple[bool | None, list[str]]:
        solution, traits = self.optimizer.solution, self.optimizer.traits
        if not self.network.conditions.counted.all():
            self.conclusion = Conclusion(None, [_PARTIAL])
        elif self.stopping is not None:
            self.conclusion = conclude(self.stopping, solution, self.dataset, traits, self._remedy())
        elif (
            isinstance(self.model, LinearModel)
            and not self.config.privacy.has_budget
            and not self.model.objective.loss.smooth
        ):
            self.conclusion = conclude_by_reference(self._diagnostics.gap_to_the_reference(solution), self._remedy())
        return self.conclusion.converged, self.conclusion.lines

    def _remedy(self) -> str:
        more = f"Continue it with resume=true rounds={10 * self.rounds}"
        if self.stopping is None:
            return f"{more}."
        name, exact = self.config.algorithm.name, exact_survivors(self.network, self.optimizer.has_l1)
        if name in exact and self.config.rounds and not (self.config.batch_size or self.config.resume):
            more = "With no rounds given, dptorch run goes on until it converges"
        if self.network.is_perfect:
            return f"{more}. The algorithms newton and admm need the fewest rounds."
        return f"{more}." + (f" Under these conditions, these reach the optimum: {', '.join(exact)}." if exact else "")

    def baseline(self) -> dict[str, float]:
        return self._diagnostics.of_a_constant()

    def save(self, folder: Path, writes: bool) -> list[str]:
        network, solution = self.network, self.optimizer.solution
        if self.keeps_data and network.is_perfect:
            mean = network.average("model", solution)[0]
        else:
            counted = network.conditions.counted
            own = network.by_agent(solution)[torch.as_tensor(counted[network.local]), 0]
            mean = network.sum_over_ranks(own.sum(0)) / int(counted.sum())
        if isinstance(self.model, NeuralModel):
            self.model.gather_buffers(over_ranks=True)
        if not writes:
            return []
        if isinstance(self.model, LinearModel) and self.conclusion.model is not None:
            self.model.save(folder, self.conclusion.model, self.conclusion.fit)
        else:
            self.model.save(folder, mean)
        if self.dataset.columns:
            write_csv(folder / "columns.csv", ("column", "taken_for", "why"), self.dataset.columns)
        if self.dataset.schema is not None:
            self.dataset.schema.save(folder / "schema.json")
        return write_release(folder, self, self.dataset) if self.guarantee.ledger else []

    def state_dict(self) -> dict[str, Any]:
        own = {name: value for name, value in self.closure.state_dict().items() if name != "weights"}
        return super().state_dict() | {"objective": own, "torch_random": torch.get_rng_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.closure.load_state_dict(state["objective"] | {"weights": self.closure.weights})
        torch.set_rng_state(state["torch_random"])
        if isinstance(mechanism := self.optimizer.mechanism, GaussianMechanism):  # its multiplier is the stored run's
            self.guarantee = replace(self.guarantee, noise=noise_of(mechanism))


def learning_task(
    config: Config, world: World, canary: int | None, earlier: Earlier, learned: Learned | None
) -> LearningTask:
    kind = algorithm_class(config.algorithm._target_)
    reading, placement = _placed(config, world, kind.traits, canary, earlier.edition, learned)
    model = make_model(reading, placement.dataset, placement.records)
    objective, is_neural = model.objective, isinstance(model, NeuralModel)
    stopping = _stopping(config, kind.traits, model, placement)
    cap = _cap(config, kind.traits, stopping)
    usual = kind.usual_rounds(None if is_neural else config.problem.loss)
    recipe = _recipe(
        config,
        objective.network,
        cap or config.rounds or earlier.rounds or usual,
        earlier,
        learned.spent if learned else (),
    )
    optimizer = tuned_optimizer(kind, objective, recipe, _scales(config, placement))
    facts: dict[str, str | int] = {"graph": objective.network.graph_digest, "data": placement.digest}
    if isinstance(model, NeuralModel):
        facts["model"] = str(model.objective.module)
        placement.notes.extend(model.notes)
    is_large = is_neural or placement.records.counts.sum() * objective.size * config.trials > _LARGE_ROUND
    return LearningTask(
        config=config,
        rounds=recipe.rounds,
        optimizer=optimizer,
        closure=objective,
        guarantee=_guarantee(config, optimizer, placement.dataset, model),
        notes=placement.notes
        + (learned.notes if learned else [])
        + notes_on(config, optimizer, placement.dataset, cap),
        facts=facts,
        prelude=_prelude(config, world, placement, earlier) if config.learns_its_schema and not learned else None,
        resolved=_resolved(optimizer, objective),
        noise_seed=recipe.noise_seed,
        keeps_data=placement.keeps_data,
        log_points=20 if is_large else 200,
        dataset=placement.dataset,
        model=model,
        stopping=stopping,
        ends_by_a_test=cap is not None,
    )


def _placed(
    config: Config, world: World, traits: Traits, canary: int | None, edition: int, learned: Learned | None
) -> tuple[Config, Placement]:
    """With the config as it was read. A binary loss also takes soft targets, and the first release took no others."""
    problem, schema = config.problem, learned.schema if learned else None
    as_numbers, is_open = replace(config, problem=replace(problem, task="regression")), not problem.task
    if not (edition == 1 and is_open and takes_probabilities(problem)):
        try:
            return config, place_records(config, world, traits.uses_graph, canary, edition, schema)
        except NumericTarget:
            if not (is_open and problem.family == "module" and task_of(problem) == "binary"):
                raise
    return as_numbers, place_records(as_numbers, world, traits.uses_graph, canary, edition, schema)


def _prelude(config: Config, world: World, placement: Placement, earlier: Earlier) -> SchemaRelease:
    assert placement.dataset.schema is not None
    network, raw = placement.records.network, raw_schema(placement.dataset.schema)
    placed = place_records(replace(config, trials=1), world, network.has_graph, None, earlier.edition, raw)
    return SchemaRelease(config, placed.records.network, raw, cells_of(placed), placed.digest)


def _stopping(config: Config, traits: Traits, model: Model, placement: Placement) -> Stopping | None:
    """The test sums gradients over the ranks, which neither a budget nor a method that hides them allows."""
    if config.privacy.has_budget or (placement.keeps_data and traits.hides_gradients):
        return None
    if not model.objective.network.conditions.counted.all():
        return None
    return Stopping(model.objective) if isinstance(model, LinearModel) and model.objective.loss.smooth else None


def _cap(config: Config, traits: Traits, stopping: Stopping | None) -> int | None:
    """None if the rounds are fixed. An average, or the noise of batches, needs them to be."""
    if stopping is None or config.rounds or config.batch_size or config.algorithm.settings.get("average"):
        return None
    return round_cap(traits, stopping.objective)


def _recipe(
    config: Config, network: Network, rounds: int, earlier: Earlier, spent: tuple[Gaussian, ...]
) -> OptimizerSpec:
    if config.privacy.has_budget and config.privacy.sample_rate != 1:
        raise InputError("privacy.sample_rate is for dptorch budget. A run samples with batch_size.")
    # Public data has nothing to give away, and common noise makes comparisons on it sharper.
    # A learned schema's noise follows the keys as they were given, so the training's must too.
    settled = config if config.learns_its_schema else replace(config, rounds=rounds)
    seed = noise_seed(settled, network) if config.has_own_data else config.seed
    if budget := config.privacy.budget():
        budget = replace(
            budget, clip=budget.clip or earlier.clip, row_norm=budget.row_norm or earlier.row_norm, spent=spent
        )
    return replace(optimizer_spec(config, rounds, earlier.settings), budget=budget, noise_seed=seed)


def _resolved(optimizer: AgentOptimizer, objective: Objective) -> dict[str, float | None]:
    if not isinstance(optimizer.mechanism, GaussianMechanism):
        return {}
    return {"privacy.clip": optimizer.mechanism.clip, "privacy.row_norm": getattr(objective, "row_norm", None)}


def _scales(config: Config, placement: Placement) -> PublicStatistics:
    dataset, data, intercept = placement.dataset, config.data, config.problem.intercept
    schema = dataset.schema
    center, scale = (schema.target.center, schema.target.scale) if schema else (0.0, 1.0)
    squared_norm = 1 + intercept if data.name == "synthetic" or data.transform else None
    typical = data.squared_norm or (len(schema.columns) if schema and not squared_norm else None)
    return PublicStatistics(
        bool(dataset.labels), center, scale, squared_norm, not placement.from_sites, typical and typical + intercept
    )


def _guarantee(config: Config, optimizer: AgentOptimizer, dataset: Dataset, model: Model) -> Guarantee:
    privacy, traits, seeded = config.privacy, optimizer.traits, config.seed is not None
    mechanism = optimizer.mechanism
    if isinstance(mechanism, GaussianMechanism):
        return Guarantee.of_mechanism(mechanism, privacy.delta, _assumptions(config, dataset, model), seeded)
    if privacy.has_budget:
        if "epsilon" not in optimizer.claims(1):
            raise InputError(
                f"{config.algorithm.name} declares a claimed budget, and its claims method gives no epsilon."
            )
        adversary = "an eavesdropper, or other agents"
        return Guarantee(
            None, privacy.delta, ADJACENCY["replace"], adversary, [], seeded, optimizer.claims, traits.caveat
        )
    return Guarantee(seeded=seeded, remark=None if traits.budget == "claimed" else traits.caveat)


def _assumptions(config: Config, dataset: Dataset, model: Model) -> list[str]:
    assumptions = list(dataset.assumptions)
    if config.privacy.adjacency == "add_remove":
        assumptions.append(
            "the counts are public constants, and every other record keeps its agent and its side of the split"
        )
    if isinstance(model, NeuralModel) and not runs_only_torch_code(model.objective.module, model.loss):
        assumptions.append("your module and loss carry nothing from one record to the next")
    return assumptions
