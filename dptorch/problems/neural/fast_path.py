"""When ghost clipping may stand in for the plain loop, and why it does not.

It must first give what the loop gives, on made-up records of the same shape. That shows that torch can batch the
module. What may change later, such as a branch or a term that reads the weights, each pass checks for itself.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from dptorch._utils.global_generators import kept_generators, seed_torch
from dptorch.data.torch_datasets import signature
from dptorch.problems.neural.functional_module import FunctionalModule
from dptorch.problems.neural.ghost.branches import Divergence
from dptorch.problems.neural.ghost.clipping import ghost_gradients
from dptorch.problems.neural.ghost.gradients import ModuleGradients
from dptorch.problems.neural.losses import PerSampleLoss
from dptorch.problems.neural.made_up import Record, made_up, stacked
from dptorch.problems.neural.validators import leaving_no_trace

Reference = Callable[[Tensor, list[Record]], Tensor]
"""The plain loop, which gives the records' gradients at a flat point."""

# The trial has two made-up records, and must match the loop within these relative errors.
_TRIAL_RECORDS = 2
_TRIAL_SUM_TOLERANCE = 1e-3
_TRIAL_NORM_TOLERANCE = 1e-2
_LONGEST_REASON = 160  # characters
_MOST_REASONS = 5


class FastPath:
    """This runs ghost clipping, and keeps the results of its trials.

    Args:
        model: The module.
        loss: Its loss.
        guarded: Whether each pass checks itself, as ``ghost_gradients`` describes.

    Attributes:
        obstacles: Why records have taken the plain loop, in words. They may quote a record, so keep them private.
    """

    def __init__(self, model: FunctionalModule, loss: PerSampleLoss, guarded: bool = True) -> None:
        self._model = model
        self._loss = loss
        self._guarded = guarded
        self._costs: dict[object, int | None] = {}
        self.obstacles: list[str] = []

    def gradients(self, x: Tensor, records: Record, count: int) -> ModuleGradients | None:
        """Return the gradients of ``count`` stacked records for each row of ``x``, or None if the pass fails."""
        try:
            return ghost_gradients(self._model, self._loss, x, *records, count, self._guarded)
        except Exception as error:  # vmap lacks many things, and one record may be at fault
            self._note(_in_words(error))
            return None

    def cost(self, x: Tensor, record: Record, rows: int, reference: Reference) -> int | None:
        """Return how many values a pass holds for a record like this one, or None if the trial has failed.

        There is one trial for each shape of record and each set of frozen weights, with one row and with several.
        """
        module = self._model.module
        rows = min(rows, _TRIAL_RECORDS)
        key = (signature(record), rows, tuple(weight.requires_grad for weight in self._model.trained.values()))
        if key not in self._costs:
            with kept_generators(), leaving_no_trace(module), warnings.catch_warnings(action="ignore"):
                seed_torch(0)
                module.eval()  # dropout would differ between the two paths
                records = [made_up(record) for _ in range(_TRIAL_RECORDS)]
                try:
                    self._costs[key] = self._trial(x, records, rows, reference)
                except Divergence:
                    self._costs[key] = None  # if one record diverges from itself, the branch is random
                    with suppress(Divergence):
                        self._costs[key] = self._trial(x, records[:1] * _TRIAL_RECORDS, rows, reference)
        return self._costs[key]

    def _trial(self, x: Tensor, records: list[Record], rows: int, reference: Reference) -> int | None:
        """Return the cost if the fast path matches the ``reference`` on ``records``, dealt out to ``rows``."""
        count = len(records) // rows
        fast = self.gradients(x.expand(rows, -1), stacked(records), count)
        if fast is None:
            return None
        try:
            expected = reference(x, records)
            expected_norms = expected.norm(dim=1)
            error = fast.weighted_sum(x.new_ones(rows, count)).sum(0) - expected.sum(0)
            sums_agree = error.norm() <= _TRIAL_SUM_TOLERANCE * expected_norms.sum()
            norms = fast.norms().flatten().to(expected_norms)
            if sums_agree and torch.allclose(norms, expected_norms, rtol=_TRIAL_NORM_TOLERANCE):
                return max(fast.values_per_record, 1)
            self._note("on made-up records its gradients are not those of the plain loop")
        except Exception as failure:
            self._note(_in_words(failure))
        return None

    def _note(self, obstacle: str) -> None:
        if obstacle not in self.obstacles and len(self.obstacles) < _MOST_REASONS:
            self.obstacles.append(obstacle)


def _in_words(error: Exception) -> str:
    first_sentence = " ".join(str(error).split()).split(". ")[0].rstrip(".")
    return first_sentence[:_LONGEST_REASON] or type(error).__name__
