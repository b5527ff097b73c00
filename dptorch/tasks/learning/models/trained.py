"""A trained model, apart from the run that made it. It predicts alike in memory and when it is loaded from a folder."""

import pickle
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import expit, softmax
from torch import Tensor, nn

from dptorch._utils.arrays import Matrix
from dptorch._utils.files import write_tensors
from dptorch._utils.global_generators import kept_generators
from dptorch.config.objects import IN_MEMORY
from dptorch.data.schema import Schema
from dptorch.errors import InputError
from dptorch.problems.losses import Loss
from dptorch.tasks.learning.models.coefficients import Coefficients
from dptorch.tasks.learning.models.description import Description
from dptorch.tasks.learning.models.modules import module_outputs
from dptorch.tasks.learning.models.outputs import as_logits, decide

PICKLED_MODULE = "module.pt"
_DIGITS = list("0123456789")  # the classes of every image data set that ships


@dataclass
class TrainedModel:
    """The weights of a model, with all that turns records into its predictions.

    Attributes:
        description: What kind of model it is.
        state: A ``state_dict`` for ``nn.Linear`` or for the module.
        schema: How a table is encoded for it, if its records are rows.
        coefficients: A linear model's coefficients, in the units of its table.
        loss: A linear model's loss, which knows its link.
        architecture: A module into which ``state`` fits.
    """

    description: Description
    state: dict[str, Any]
    schema: Schema | None = None
    coefficients: Coefficients | None = None
    loss: Loss | None = None
    architecture: nn.Module | None = None

    @property
    def labels(self) -> list[str]:
        """The name of each class, or nothing for a regression."""
        if self.schema is not None:
            return self.schema.target.labels
        return _DIGITS if self.description.images else self.description.labels

    @cached_property
    def module(self) -> nn.Module:
        """The model as a torch module in eval mode, which takes encoded features."""
        module = self.architecture
        if module is None:
            outputs, features = self.state["weight"].shape
            with kept_generators():
                module = nn.Linear(features, outputs, bias="bias" in self.state, dtype=torch.float64)
        module.load_state_dict(self.state)
        return module.eval()

    def outputs(self, features: Any, offsets: np.ndarray | None = None) -> np.ndarray:
        """Return the raw outputs for encoded features and any offsets, with the records along the first axis."""
        if self.description.family == "linear":
            margins = linear_outputs(self.state, features)
            return margins if offsets is None else margins + offsets[:, None]
        with kept_generators():
            outputs = module_outputs(self.module, features).cpu()
        return (outputs.float() if outputs.dtype == torch.bfloat16 else outputs).numpy()

    def class_outputs(self, features: Any, offsets: np.ndarray | None = None) -> np.ndarray:
        """Return a classifier's raw outputs as (records, outputs)."""
        outputs = self.outputs(features, offsets)
        if sum(size > 1 for size in outputs.shape[1:]) > 1:
            raise InputError(
                f"The module's outputs have shape {outputs.shape}, which is not one row of classes for each record. "
                "Call the trained module yourself."
            )
        return outputs.reshape(len(outputs), int(np.prod(outputs.shape[1:])))

    def numbers(self, outputs: np.ndarray) -> np.ndarray:
        """Return a regression's predictions."""
        return outputs if self.loss is None else self.loss.predict(outputs)

    def classes(self, outputs: np.ndarray) -> list[str]:
        """Return the labels that the outputs stand for. A module may have outputs for classes that never occurred."""
        if self.description.multilabel:
            return self.labels
        counted = [str(code) for code in range(max(len(self.labels), outputs.shape[1]))]
        return counted if self.labels == counted[: len(self.labels)] else self.labels

    def class_codes(self, outputs: np.ndarray) -> np.ndarray:
        """Return each record's predicted position among ``classes``, for outputs of shape (records, outputs)."""
        if self.description.multilabel:
            return (self._logits(outputs) > 0).astype(int)
        return decide(self._logits(outputs)).clip(max=len(self.classes(outputs)) - 1)

    def probabilities(self, outputs: np.ndarray) -> np.ndarray | None:
        """Return the probability of each of ``classes``, or None if the loss gives none."""
        if self.loss is not None:
            return self.loss.probabilities(outputs)
        logits = self._logits(outputs)
        if self.description.multilabel:
            return expit(logits)
        if logits.shape[1] == 1:
            return np.column_stack([expit(-logits), expit(logits)])
        return softmax(logits, axis=1)[:, : len(self.classes(outputs))]

    def _logits(self, outputs: np.ndarray) -> np.ndarray:
        if self.description.probabilities:
            return as_logits(outputs, is_binary=outputs.shape[1] == 1 or self.description.multilabel)
        return outputs

    def save(self, folder: Path) -> None:
        """Write the weights, their description, and any schema and coefficients."""
        write_tensors(folder / "model.pt", self.state)
        self.description.save(folder / "model.json")
        if self.schema is not None:
            self.schema.save(folder / "schema.json")
        if self.coefficients is not None:
            self.coefficients.save(folder / "coefficients.csv")

    def save_given_module(self, folder: Path) -> None:
        """Pickle a module that no maker can rebuild. One that pickle refuses is left for ``load`` to be given."""
        if str(self.description.maker).endswith(IN_MEMORY):
            with suppress(pickle.PicklingError, AttributeError, TypeError, RuntimeError):
                write_tensors(folder / PICKLED_MODULE, self.module)


def linear_outputs(state: dict[str, Tensor], features: Matrix) -> np.ndarray:
    """Return the margins of a linear model, as (records, outputs)."""
    weight = state["weight"].numpy()
    if not sp.issparse(features):
        features = features.reshape(len(features), int(np.prod(features.shape[1:])))
    if features.shape[1] != weight.shape[1]:
        raise InputError(f"The model takes {weight.shape[1]:,} features, and these records have {features.shape[1]:,}.")
    margins = features @ weight.T
    return margins + state["bias"].numpy() if "bias" in state else margins
