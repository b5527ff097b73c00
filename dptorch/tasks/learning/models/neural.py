"""A run's ``nn.Module``: its objective, its scores and its export."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from dptorch._utils.arrays import Matrix
from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.config.keys import Config
from dptorch.config.losses import module_loss, takes_probabilities, task_by_name, task_of
from dptorch.config.regression import fixed_penalty
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.data.torch_datasets import Batch
from dptorch.errors import InputError
from dptorch.problems.neural.objective import ModuleObjective
from dptorch.problems.neural.validators import runs_only_torch_code
from dptorch.tasks.learning.models.description import OUR_MODULES, Description
from dptorch.tasks.learning.models.modules import (
    RECORDS_AT_A_TIME,
    by_record,
    dense_tensor,
    freeze_pretrained_norms,
    starting_module,
)
from dptorch.tasks.learning.models.outputs import Predictions, as_logits, by_element, main_output
from dptorch.tasks.learning.models.scores import scores
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.models.trained import TrainedModel

_OWN_MODULE = "your module and loss carry nothing from one record to the next"
_OWN_WEIGHTS = "your module's starting and frozen weights, its buffers and its sizes owe nothing to the private records"
_OWN_LOSS_SETTINGS = "the settings of your loss, such as class weights, owe nothing to the private records"
# Outputs that stay within [0, 1] on this many made-up inputs of this size are taken for probabilities.
_PROBES = 12
_PROBE_SIZE = 1e3


class NeuralModel:
    """The objective of a module on a run's records.

    Attributes:
        buffers: Those of each trial's mean model, as ``gather_buffers`` last found them.
        notes: What the user should be told of how the module fits the data.
        gives_probabilities: Whether the module's outputs are probabilities.
        gives_logits: Whether the outputs stand for probabilities in either form, so that the model has a log-loss.
    """

    def __init__(self, config: Config, dataset: Dataset, records: Records) -> None:
        self.config = config
        self._reasons_said: list[str] = []
        self.dataset = dataset
        self.task = task_of(config)
        self.loss = module_loss(config)
        self.outputs = _count_outputs(dataset, self.task)
        records = _dense_records(config, records, self.task)
        with kept_generators():
            (self._sample,) = records.batches(0, torch.zeros(1, dtype=torch.int64))
        module = starting_module(config, records.network, dataset.shape, self.outputs, self._made_up_record(0.0).inputs)
        frozen_norms = freeze_pretrained_norms(module) if config.privacy.has_budget else []
        l1, l2 = fixed_penalty(config)
        self.objective = ModuleObjective(
            records, module, self.loss, l1=l1, l2=l2, batch_size=config.batch_size, seed=config.seed
        )
        self.gather_buffers(over_ranks=False)
        self.notes = frozen_norms + self._check_fit()
        self.gives_probabilities = self.task != "regression" and self._are_outputs_probabilities()
        self.gives_logits = self.gives_probabilities or task_by_name(config) != "regression"

    def assumptions(self) -> list[str]:
        """Return what a privacy guarantee must assume of this model."""
        assumptions = []
        if not runs_only_torch_code(self.objective.module, self.loss):
            assumptions.append(_OWN_MODULE)
        if self.config.problem._target_ not in OUR_MODULES:
            assumptions.append(_OWN_WEIGHTS)
        if self.config.objects.loss is not None or not _is_torchs_own(str(self.config.problem.loss)):
            assumptions.append(_OWN_LOSS_SETTINGS)
        return assumptions

    def check_for_a_budget(self) -> None:
        """Raise an error if a private run would train on noise or on another loss, and add to ``notes``."""
        self.notes += self.objective.check_before_releasing()
        self._reasons_said = self.objective.slow_path_reasons
        self.notes += [_on_the_slow_path("every record", reason) for reason in self._reasons_said]

    def notes_on_the_slow_path(self) -> list[str]:
        """Return why records have taken the plain loop, beyond what ``notes`` has said."""
        reasons = [reason for reason in self.objective.slow_path_reasons if reason not in self._reasons_said]
        return [_on_the_slow_path("some records", reason) for reason in reasons]

    def gather_buffers(self, over_ranks: bool) -> None:
        """Average the agents' buffers. With ``over_ranks``, every rank calls this together."""
        trials = range(self.objective.network.trials)
        self.buffers = [self.objective.mean_buffers(trial, over_ranks) for trial in trials]

    def _made_up_record(self, size: float) -> Batch:
        """Return a record of the right shapes. A real record might be extreme, and a layer could keep it."""

        def made_up(values: Tensor) -> Tensor:
            if values.is_floating_point():
                return size * torch.randn_like(values)
            if self.dataset.source:  # these may include a mask, which must let something through
                return torch.ones_like(values)
            return torch.zeros_like(values)

        inputs = tree_map_only(Tensor, made_up, self._sample.inputs)
        targets = tree_map_only(Tensor, torch.zeros_like, self._sample.targets)
        return replace(self._sample, inputs=inputs, targets=targets)

    def _check_fit(self) -> list[str]:
        """Raise an error unless the module and the loss take such records, and return any warning."""
        classes = len(self.dataset.labels)
        try:
            outputs = self._try_a_record()
            if outputs < classes:
                raise ValueError(f"it has {outputs} outputs for {classes} classes")
        except (RuntimeError, ValueError, IndexError, TypeError, KeyError) as error:
            raise InputError(
                f"The module and {self.config.problem.loss} do not fit records of shape {self.dataset.shape}: "
                f"{str(error).splitlines()[0]}. "
                "Check problem.args and problem.loss: a number to predict needs a loss such as mse_loss. For a loss "
                "of your own on classes, set problem.task."
            ) from error
        are_counted = self.dataset.labels == [str(code) for code in range(classes)]
        if outputs > classes and not are_counted:
            return [
                f"Warning: the module has {outputs} outputs, and the first {classes} stand for the labels in order."
            ]
        return []

    def _try_a_record(self) -> int:
        """Run the module and the loss on a made-up record, and return for how many classes it has outputs."""
        objective = self.objective
        x = objective.point()[0]
        with objective.evaluating(x, self.buffers[0]):
            inputs, targets = objective.model.prepared(self._made_up_record(0.0), x)
            outputs = objective.model(inputs)
            if objective.loss.stock and not isinstance(outputs, Tensor):
                raise ValueError(f"it returns a {type(outputs).__name__}, so it needs a loss of your own")
            if objective.loss.stock or self.config.privacy.has_budget:
                objective.loss(outputs, targets, 1)
            else:  # such a loss may need several records, of the real kind
                count = min(int(objective.records.counts[objective.network.local.start]), RECORDS_AT_A_TIME)
                count = min(count, self.config.batch_size or count)
                list(objective.batched.losses(0, torch.arange(count, device=x.device), x))
        if self.task == "multiclass" and objective.loss.stock:
            return by_record(outputs, 1).shape[1]
        return len(self.dataset.labels)

    def _are_outputs_probabilities(self) -> bool:
        """Return what the loss implies, or else whether the outputs stay in [0, 1] however large the inputs are."""
        declared = takes_probabilities(self.config)
        if declared is not None:
            return declared
        objective = self.objective
        x = objective.point()[0]
        with objective.evaluating(x, self.buffers[0]):
            probes = (objective.model.prepared(self._made_up_record(_PROBE_SIZE), x) for _ in range(_PROBES))
            outputs = [main_output(objective.model(inputs)) for inputs, _ in probes]
        return all(output is not None and output.min() >= 0 and output.max() <= 1 for output in outputs)

    def losses(self, mean: Tensor, counted: np.ndarray | slice = slice(None)) -> Tensor:
        """Return Σ f_k over the ``counted`` local agents, at each trial's model."""
        objective = self.objective
        agents = np.arange(len(objective.network.local))[counted].tolist()
        totals = torch.zeros(len(mean), dtype=torch.float64)
        for trial, x in enumerate(mean):
            with objective.evaluating(x, self.buffers[trial]):
                for agent in agents:
                    totals[trial] += self._total_loss(agent, trial, x)
        return totals.to(mean.device) * objective.scale

    def _total_loss(self, local_agent: int, trial: int, x: Tensor) -> float:
        network = self.objective.network
        row = local_agent * network.trials + trial
        count = int(self.objective.records.counts[network.local.start + local_agent])
        total = 0.0
        for start in range(0, count, RECORDS_AT_A_TIME):
            positions = torch.arange(start, min(start + RECORDS_AT_A_TIME, count), device=x.device)
            total += sum(float(losses.double().sum()) for _, losses in self.objective.batched.losses(row, positions, x))
        return total

    def test_scores(self, x: Tensor, trial: int, features: Matrix, targets: np.ndarray) -> dict[str, float]:
        """Return the metrics of the flat model ``x`` on test records, or none if outputs and targets do not pair up."""
        pairs = []
        with self.objective.evaluating(x, self.buffers[trial]):
            for batch in self._batches(features, targets):
                pair = self._outputs_and_targets(batch, x)
                if pair is None:
                    return {}
                pairs.append(pair)
        outputs, truth = map(np.concatenate, zip(*pairs, strict=True))
        if not len(truth):
            return {}
        return scores(self._as_logits(outputs), truth, len(self.dataset.labels), self.gives_logits)

    def test_predictions(self, x: Tensor) -> Predictions:
        """Return the outputs of the flat model ``x`` for the first trial's test records.

        Each record passes the module alone, so that it cannot change another's outputs. One that fails is left out.
        """
        features, targets = self.dataset.first_trials_test
        persons = self.dataset.test_persons
        rows_seen: Counter[int] = Counter()
        found = []
        with self.objective.evaluating(x, self.buffers[0]):
            for record, unit in enumerate(range(len(targets)) if persons is None else persons.tolist()):
                rows_seen[unit] += 1
                seed_torch(hash((unit, rows_seen[unit])))  # a row's position depends on the other persons' rows
                seed_others_from_torch()
                with suppress(Exception):  # a user's module or data set can fail in any way
                    (batch,) = self._batches(features[record : record + 1], targets[record : record + 1])
                    outputs, truth = self._outputs_and_targets(batch, x)  # type: ignore[misc]
                    found.append((outputs.reshape(len(truth), -1), truth, np.full(len(truth), record)))
        if not found:
            return Predictions(np.zeros(0), np.zeros(0), np.arange(0))
        outputs, truth, records = map(np.concatenate, zip(*found, strict=True))
        return Predictions(self._as_logits(outputs), truth, records)

    def _as_logits(self, outputs: np.ndarray) -> np.ndarray:
        return as_logits(outputs, is_binary=self.task == "binary") if self.gives_probabilities else outputs

    def _batches(self, features: Matrix, targets: np.ndarray) -> Iterator[Batch]:
        for start in range(0, len(targets), RECORDS_AT_A_TIME):
            part = slice(start, start + RECORDS_AT_A_TIME)
            if self.dataset.source:
                yield from self.dataset.source.batches(features[part].tolist())
            else:
                inputs = dense_tensor(features[part])
                yield Batch(list(range(len(inputs))), inputs, torch.as_tensor(targets[part]))

    def _outputs_and_targets(self, batch: Batch, x: Tensor) -> tuple[np.ndarray, np.ndarray] | None:
        objective = self.objective
        outputs = main_output(objective.model(objective.model.prepared(batch, x)[0]))
        if outputs is None or not isinstance(batch.targets, Tensor):
            return None
        outputs = by_record(outputs, len(batch.places)).float().cpu()
        return by_element(outputs.numpy(), batch.targets.numpy(), self.task, objective.loss.ignore_index)

    def export(self, x: Tensor) -> LearnedSolution:
        """Return the flat model ``x`` as a model that can predict and be saved."""
        dataset = self.dataset
        state = self.objective.module_state(x, self.buffers[0])
        state.update({name: value.cpu() for name, value in state.items() if isinstance(value, Tensor)})
        description = Description.of_settings(
            self.config,
            shape=list(dataset.shape),
            outputs=self.outputs,
            probabilities=self.gives_probabilities,
            multilabel=self.task == "binary" and self.outputs > 1,
            labels=[] if dataset.schema else dataset.labels,
        )
        return LearnedSolution(
            state=state,
            model=TrainedModel(description, state, dataset.schema, architecture=self.objective.module),
            weights=self.objective.model.named(x),
            columns=dataset.columns,
            public_schema=dataset.public_schema,
        )


def _on_the_slow_path(which: str, reason: str) -> str:
    return f"slow path: ghost clipping gives way to a loop for {which}, since {reason}"


def _is_torchs_own(loss: str) -> bool:
    """Return whether the key names one of torch's losses, which then has its default settings."""
    return "." not in loss or loss.startswith("torch.")


def _count_outputs(dataset: Dataset, task: str) -> int:
    if task == "multiclass":
        return len(dataset.labels)
    has_a_row_of_targets = dataset.targets.ndim == 2 + dataset.per_trial
    return max(dataset.targets.shape[-1], 1) if has_a_row_of_targets else 1


def _dense_records(config: Config, records: Records, task: str) -> Records:
    """Return the records with dense features, and with targets in the dtype that torch's losses take."""
    if records.source:
        return records
    features, targets = records.blocks
    if not isinstance(features, Tensor):
        config.limits.check("cells", int(np.prod(features.shape)), "Dense for a module, the data")
        features = torch.tensor(features.toarray(), device=targets.device).view(*targets.shape[:2], -1)
    are_soft = targets.dim() > 2 and targets.is_floating_point()
    are_class_numbers = task == "multiclass" and not are_soft
    return records.with_blocks(features, targets.long() if are_class_numbers else targets.double())
