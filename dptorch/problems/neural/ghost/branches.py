"""A module may branch on a record's values, as BERT does on whether its mask has any padding. ``vmap`` cannot.

So each record's answer is looked up. If all agree, the pass takes that branch, which each would have taken alone.
Otherwise it ends with a ``Divergence``, and the records are run again in groups that agree.
"""

from typing import Any

import torch
from torch import Tensor

QUESTIONS = (Tensor.__bool__, Tensor.__int__, Tensor.__index__, Tensor.item)
"""The methods by which Python code reads a tensor's value."""


class Divergence(BaseException):
    """The records of a pass would take different branches. No ``except Exception`` in a module can swallow this.

    Attributes:
        groups: The records' places, for each answer.
    """

    def __init__(self, answers: Tensor) -> None:
        self.groups = [(answers == answer).nonzero()[:, 0].tolist() for answer in answers.unique()]


class _LookUp(torch.autograd.Function):
    """This function exists for its ``vmap`` rule, which sees every record's value."""

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()  # it is the same for all records

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Any, value: Tensor) -> tuple[Tensor, None]:
        answers = value.reshape(info.batch_size)
        if (answers != answers[0]).any():
            raise Divergence(answers)
        return answers[0].clone(), None


def common_answer(question: Any, value: Tensor) -> Any:
    """Return what ``question`` gives for every record's ``value``. A real number is left to ``vmap``, which fails."""
    if question is Tensor.__bool__:
        value = value.bool()
    if value.is_floating_point() or value.numel() != 1:
        return question(value)
    return question(_LookUp.apply(value))
