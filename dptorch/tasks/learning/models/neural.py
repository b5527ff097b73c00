"""A run's nn.Module."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from dptorch._utils.arrays import Matrix
from dptorch._utils.files import write_tensors
from dptorch._utils.global_generators import kept_generators, seed_torch
from dptorch._utils.importing import construct, locate
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.data.text import write_csv
from dptorch.data.torch_datasets import Batch
from dptorch.errors import InputError
from dptorch.problems.neural.objective import ModuleObjective
from dptorch.tasks.learning.models.outputs import (
    as_logits,
    by_element,
    loss_function,
    main_output,
    takes_probabilities,
    task_of,
)
from dptorch.training.run_folder import write_json

_AT_A_TIME = 512


def make_module(target: str | None, args: dict[str, Any], shape: tuple[int, ...], outputs: int) -> nn.Module:
    """A maker with arguments named ``shape`` or ``outputs`` is given them."""
    maker = locate(target, "problem._target_")
    wanted = inspect.signature(maker).parameters if callable(maker) else {}
    sizes = {name: value for name, value in (("shape", shape), ("outputs", outputs)) if name in wanted}
    module = construct(maker, "problem.args", **sizes | args)
    if not isinstance(module, nn.Module):
        raise InputError(f"problem._target_ must make an nn.Module, not a {type(module).__name__}.")
    return module


@torch.no_grad()
def module_outputs(module: nn.Module, features: Matrix | Tensor) -> Tensor:
    weight = next(module.parameters())
    batches = torch.as_tensor(features if isinstance(features, Tensor | np.ndarray) else features.toarray()).split(
        _AT_A_TIME
    )
    found = (
        main_output(module.eval()(b.to(weight) if b.is_floating_point() else b.to(weight.device))) for b in batches
    )
    return torch.cat([_by_record(out, len(batch)) for out, batch in zip(found, batches, strict=True)])


def _by_record(outputs: Tensor | None, count: int) -> Tensor:
    if outputs is None:
        raise InputError("The module's outputs hold no tensor. Return one, or a dict with logits.")
    return outputs[None] if count == 1 and outputs.shape[:1] != (1,) else outputs


class NeuralModel:
    """``buffers`` are those of each trial's mean model, as ``gather_buffers`` last found them."""

    def __init__(self, config: Config, dataset: Dataset, records: Records) -> None:
        problem, self.task, self.dataset = config.problem, task_of(config.problem), dataset
        self.shape, self.width = dataset.shape, _width(dataset, self.task)
        self.loss, records = loss_function(problem), _dense_records(config, records, self.task)
        with kept_generators():
            (self._sample,) = records.batches(0, torch.zeros(1, dtype=torch.int64))
        module = _started_module(config, records, self.shape, self.width, self._blank(0.0))
        self.objective = ModuleObjective(
            records, module, self.loss, l1=problem.l1, l2=problem.l2, batch_size=config.batch_size, seed=config.seed
        )
        self.gather_buffers(over_ranks=False)
        self.notes = self._check_fit(str(problem.loss))
        declared = takes_probabilities(problem)
        self.gives_probabilities = self.task != "regression" and (
            self._seems_to_give_them() if declared is None else declared
        )
        self.gives_logits = self.gives_probabilities or task_of(replace(problem, task=None)) != "regression"

    def gather_buffers(self, over_ranks: bool) -> None:
        self.buffers = [
            self.objective.mean_buffers(trial, over_ranks) for trial in range(self.objective.network.trials)
        ]

    def _blank(self, spread: float) -> tuple[Any, Any]:
        """A record of the right shape, since a real one might be extreme, and a layer could keep it."""

        def blank(values: Tensor) -> Tensor:
            return (
                spread * torch.randn_like(values)
                if values.is_floating_point()
                else torch.ones_like(values) * bool(self.dataset.source)
            )

        return tree_map_only(Tensor, blank, self._sample.inputs), tree_map_only(
            Tensor, torch.zeros_like, self._sample.targets
        )

    def _check_fit(self, loss: str) -> list[str]:
        objective, x, classes = self.objective, self.objective.point()[0], len(self.dataset.labels)
        try:
            with objective.evaluating(x, self.buffers[0]):
                inputs, targets = objective.model.cast(self._blank(0.0), x)
                outputs = objective.model(inputs)
                if objective.loss.stock and not isinstance(outputs, Tensor):
                    raise ValueError(f"it returns a {type(outputs).__name__}, so it needs a loss of your own")
                objective.loss(outputs, targets, 1)
            width = _by_record(outputs, 1).shape[1] if self.task == "multiclass" and objective.loss.stock else classes
            if width < classes:
                raise ValueError(f"it has {width} outputs for {classes} classes")
        except (RuntimeError, ValueError, IndexError, TypeError, KeyError) as error:
            raise InputError(
                f"The module and {loss} do not fit records of shape {self.shape}: {str(error).splitlines()[0]}. "
                "Check problem.args and problem.loss; for a loss of your own on classes, set problem.task."
            ) from error
        if width > classes and self.dataset.labels != list(map(str, range(classes))):
            return [f"Warning: the module has {width} outputs, and the first {classes} stand for the labels in order."]
        return []

    def _seems_to_give_them(self) -> bool:
        """Whether the outputs stay probabilities however large the inputs are."""
        objective, x = self.objective, self.objective.point()[0]
        with objective.evaluating(x, self.buffers[0]):
            found = [main_output(objective.model(objective.model.cast(self._blank(1e3)[0], x))) for _ in range(12)]
        return all(out is not None and out.min() >= 0 and out.max() <= 1 for out in found)

    def losses(self, mean: Tensor, counted: np.ndarray | slice = slice(None)) -> Tensor:
        """Σ f_k over the ``counted`` local agents, at each trial's model."""
        objective, network, totals = self.objective, self.objective.network, torch.zeros(len(mean)).double()
        for trial, x in enumerate(mean):
            with objective.evaluating(x, self.buffers[trial]):
                for agent in np.arange(len(network.local))[counted].tolist():
                    count = int(objective.records.counts[network.local.start + agent])
                    for positions in torch.arange(count, device=x.device).split(_AT_A_TIME) if count else ():
                        batches = objective.batched.losses(agent * network.trials + trial, positions, x)
                        totals[trial] += sum(float(losses.double().sum()) for _, losses in batches)
        return totals.to(mean.device) * objective.scale

    def _batches(self, features: Matrix, targets: np.ndarray) -> Iterator[Batch]:
        for start in range(0, len(targets), _AT_A_TIME):
            own = features[start : start + _AT_A_TIME]
            if self.dataset.source:
                yield from self.dataset.source.batches(own.tolist())
            else:
                inputs = torch.as_tensor(own if isinstance(own, np.ndarray) else own.toarray())
                yield Batch(list(range(len(inputs))), inputs, torch.as_tensor(targets[start : start + _AT_A_TIME]))

    def scored(
        self, x: Tensor, trial: int, features: Matrix, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Outputs and their targets, as the scores take them. None if they do not pair up."""
        objective, pairs = self.objective, []
        with objective.evaluating(x, self.buffers[trial]):
            for batch in self._batches(features, targets):
                outputs = main_output(objective.model(objective.model.cast(batch.inputs, x)))
                if outputs is None or not isinstance(batch.targets, Tensor):
                    return None
                sides = _by_record(outputs, len(batch.places)).float().cpu().numpy(), batch.targets.numpy()
                if (pair := by_element(*sides, self.task, objective.loss.ignore_index)) is None:
                    return None
                pairs.append(pair if self.task != "regression" else (pair[0].ravel(), pair[1].ravel()))
        found, truth = map(np.concatenate, zip(*pairs, strict=True))
        return as_logits(found, self.task == "binary") if self.gives_probabilities else found, truth

    def save(self, folder: Path, x: Tensor) -> None:
        """solution.csv lists the weights that were trained."""
        state = self.objective.module_state(x, self.buffers[0])
        state.update({name: value.cpu() for name, value in state.items() if isinstance(value, Tensor)})
        write_tensors(folder / "model.pt", state)
        about = {"shape": list(self.shape), "outputs": self.width, "probabilities": self.gives_probabilities}
        write_json(folder / "model.json", about)
        entries = ((name, values.flatten().tolist()) for name, values in self.objective.model.named(x).items())
        rows = ((f"{name}[{i}]", value) for name, values in entries for i, value in enumerate(values))
        write_csv(folder / "solution.csv", ("name", "value"), rows)


def _width(dataset: Dataset, task: str) -> int:
    if task == "multiclass":
        return len(dataset.labels)
    return dataset.targets.shape[-1] or 1 if dataset.targets.ndim == 2 + dataset.per_trial else 1


def _dense_records(config: Config, records: Records, task: str) -> Records:
    features, targets = records.blocks
    if records.source:
        return records
    if not isinstance(features, Tensor):
        config.limits.check("cells", int(np.prod(features.shape)), "Dense for a module, the data")
        features = torch.tensor(features.toarray()).view(*targets.shape[:2], -1)
    is_soft = targets.dim() > 2 and targets.is_floating_point()
    return records.with_blocks(features, targets.long() if task == "multiclass" and not is_soft else targets.double())


def _started_module(config: Config, records: Records, shape: tuple[int, ...], outputs: int, blank: Any) -> nn.Module:
    torch.manual_seed(config.public_seed)
    module = make_module(config.problem._target_, config.problem.args, shape, outputs)
    seed_torch(config.public_seed // 2 + 1 + records.network.rank)
    if any(map(nn.parameter.is_lazy, module.parameters())):
        like = torch.empty(0, dtype=next(module.parameters()).dtype)
        with torch.no_grad():
            module.eval()(tree_map_only(Tensor, lambda t: t.to(like) if t.is_floating_point() else t.cpu(), blank[0]))
        module.train()
    size = sum(weight.numel() for weight in module.parameters() if weight.requires_grad)
    config.limits.check("cells", size * records.network.rows, "The agents' parameters")
    return module
