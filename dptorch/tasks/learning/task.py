"""The task of training a model on records that are spread over agents."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dptorch.data.dataset import Dataset
from dptorch.optim.base.fault_tolerance import exact_survivors
from dptorch.optim.newton.dp_intervals import DPNewtonWithIntervals
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.guarantee import noise_of
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.objective import Objective
from dptorch.tasks.learning.conclusion import Conclusion, conclude, conclude_by_reference
from dptorch.tasks.learning.diagnostics import Diagnostics
from dptorch.tasks.learning.evaluation.noisy_metrics import Evaluation, NoisyMetrics, warnings_on
from dptorch.tasks.learning.models.kinds import Model
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.models.neural import NeuralModel
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.regression.private_inference import private_fit, warnings_on_the_intervals
from dptorch.tasks.learning.schema_cost import cost_of_learning
from dptorch.tasks.learning.stopping import Stopping
from dptorch.tasks.task import Task

_PARTIAL = "The metrics and the model are of the honest agents that stay. No test of optimality applies to them."
_MORE_ROUNDS = 10  # the factor by which a run that stopped short is advised to go on


@dataclass(kw_only=True)
class LearningTask(Task):
    """A linear model or a module, with its records.

    Attributes:
        dataset: The records that this rank holds.
        model: Scores and exports the agents' weights.
        stopping: The test of optimality, if one applies.
        schema_releases: The releases by which this run has learned its schema.
        conclusion: The judgement on the finished run.
        evaluation: Releases noisy metrics on the test records, if the run asks for them.
        noisy_metrics: Those metrics, once the solution has been exported.
    """

    closure: Objective
    dataset: Dataset
    model: Model
    stopping: Stopping | None = None
    schema_releases: tuple[Gaussian, ...] = ()
    conclusion: Conclusion = Conclusion()
    evaluation: Evaluation | None = None
    noisy_metrics: NoisyMetrics | None = None

    def prepare(self) -> None:
        self._diagnostics = Diagnostics(self.config, self.dataset, self.model, self.keeps_data)

    def metrics(self) -> dict[str, Tensor]:
        return self._diagnostics.metrics(self.optimizer.solution)

    def status(self) -> str:
        losses = self.closure.training_losses
        return "" if losses is None else f", training loss {float(losses.mean()):.4g}"

    def baseline(self) -> dict[str, float]:
        return self._diagnostics.of_a_constant()

    def is_done(self) -> bool:
        return self.stopping is not None and self.stopping.is_done(self.optimizer.solution, self.optimizer.round)

    def conclude(self) -> tuple[bool | None, list[str]]:
        solution = self.optimizer.solution
        is_non_smooth = isinstance(self.model, LinearModel) and not self.model.objective.loss.smooth
        if not self.network.conditions.counted.all():
            self.conclusion = Conclusion(None, [_PARTIAL])
        elif self.stopping is not None and isinstance(self.model, LinearModel):
            self.conclusion = conclude(self.stopping, solution, self.model, self.optimizer.traits, self._remedy())
        elif isinstance(self.optimizer, DPNewtonWithIntervals) and isinstance(self.model, LinearModel):
            point, fit, lines = private_fit(self.optimizer, self.model)
            self.conclusion = Conclusion(None, lines, point, fit)
        elif is_non_smooth and not self.config.privacy.has_budget:
            self.conclusion = conclude_by_reference(self._diagnostics.gap_to_the_reference(solution), self._remedy())
        elif isinstance(self.model, NeuralModel):
            self.conclusion = Conclusion(None, self.model.notes_on_the_slow_path())
        return self.conclusion.converged, self.conclusion.lines

    def findings(self) -> dict[str, Any]:
        findings: dict[str, Any] = {}
        if isinstance(self.model, LinearModel):
            findings["penalty"] = dict(self.model.penalty)
        if self.noisy_metrics is not None:
            findings["noisy_metrics"] = self.noisy_metrics
        if self.conclusion.goodness:
            findings["fit"] = self.conclusion.goodness
        return findings

    def public_warnings(self) -> list[str]:
        on_the_model = [f"Warning: {warning}." for warning in self.optimizer.closing_warnings()]
        if isinstance(self.optimizer, DPNewtonWithIntervals) and isinstance(self.model, LinearModel):
            on_the_model = warnings_on_the_intervals(self.optimizer, self.model)
        return on_the_model + ([] if self.noisy_metrics is None else warnings_on(self.noisy_metrics))

    def _remedy(self) -> str:
        """Return what the user can do if the run has not converged."""
        config = self.config
        if config.max_rounds:
            return "Raise max_rounds, which an estimator calls max_iter."
        advice = f"Continue it with resume=true rounds={_MORE_ROUNDS * self.rounds}."
        if not config.out:
            advice = f"Give it rounds={_MORE_ROUNDS * self.rounds}."
        if self.stopping is None:
            return advice
        exact = exact_survivors(self.network, self.optimizer.has_l1)
        if config.algorithm.name in exact and config.rounds and not (config.batch_size or config.resume):
            advice = "With no rounds given, a run goes on until it converges."
        if self.network.is_perfect:
            return f"{advice} The algorithms newton and admm need the fewest rounds."
        if exact:
            return f"{advice} Under these conditions, these reach the optimum: {', '.join(exact)}."
        return advice

    def solution(self) -> LearnedSolution:
        if self.schema_releases and self.dataset.schema is not None:
            cost = cost_of_learning(self.config, self.network.agents, self.schema_releases, self.guarantee)
            self.dataset.schema = self.dataset.public_schema = replace(self.dataset.schema, cost=cost)
        if self.evaluation is not None:  # a finished run that is resumed repeats what follows, so it counts as a round
            self.network.round = self.rounds + 1
        point = self._mean_model()
        if isinstance(self.model, LinearModel):
            point = point if self.conclusion.model is None else self.conclusion.model
            solution = self.model.export(point, self.conclusion.fit)
        else:
            self.model.gather_buffers(over_ranks=True)
            solution = self.model.export(point)
        if self.evaluation is not None:
            # The metrics' noise may be replayed on this very model alone, whatever the other sites say by then.
            self.network.hear([value for value in solution.state.values() if isinstance(value, Tensor)])
            self.noisy_metrics = self.evaluation.release(self.evaluation.scores(self.model, point))
        return solution

    def _mean_model(self) -> Tensor:
        """Return trial 0's mean over the honest agents that stay. Between sites it travels as a message."""
        network = self.network
        solution = self.optimizer.solution
        if self.keeps_data and network.is_perfect:
            return network.average("model", solution)[0]
        is_counted = network.conditions.counted
        local_models = network.by_agent(solution)[torch.as_tensor(is_counted[network.local]), 0]
        return network.sum_over_ranks(local_models.sum(0)) / int(is_counted.sum())

    def state_dict(self) -> dict[str, Any]:
        objective = {name: value for name, value in self.closure.state_dict().items() if name != "weights"}
        state = super().state_dict() | {"objective": objective, "torch_random": torch.get_rng_state()}
        if self.evaluation is not None:
            state["noise_of_the_metrics"] = self.evaluation.noise.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.closure.load_state_dict(state["objective"] | {"weights": self.closure.weights})
        torch.set_rng_state(state["torch_random"])
        if self.evaluation is not None:
            self.evaluation.noise.load_state_dict(state["noise_of_the_metrics"])
        mechanism = self.optimizer.mechanism
        if isinstance(mechanism, GaussianMechanism):  # it now has the stored run's noise multiplier and rules
            assumptions = list(dict.fromkeys([*self.guarantee.assumptions, *mechanism.rules.assumptions]))
            self.guarantee = replace(self.guarantee, noise=noise_of(mechanism), assumptions=assumptions)
