"""The buffers that a forward pass updates, in a private run. No record may change one, since nothing would clip that.

Some updates read no record, such as the power iteration of spectral normalisation or a count of the steps. They are
made once for each release, by a pass over a made-up record.
"""

import warnings
from contextlib import suppress

import torch
from torch import Tensor

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.problems.neural.functional_module import FunctionalModule, NamedTensors
from dptorch.problems.neural.made_up import Record, made_up
from dptorch.problems.neural.validators import leaving_no_trace


class PrivateBuffers:
    """This sorts the buffers by what two different made-up records do to them, in the module's present mode.

    Args:
        model: The module.
        example: A record, of which only the shapes are used.
        x: One row's weights.
        buffers: That row's buffers.

    Attributes:
        advancing: The names of the buffers that change, and in the same way for any record.
        held: The names of those that a record would change, and of the others that change in the same layer.
    """

    def __init__(self, model: FunctionalModule, example: Record, x: Tensor, buffers: NamedTensors) -> None:
        self._model = model
        self._example = example
        first, second = (self._after_a_pass(x, buffers, seed) if buffers else {} for seed in (0, 1))
        changed = [
            name for name, value in buffers.items() if _differ(first[name], value) or _differ(second[name], value)
        ]
        reading_layers = {_layer_of(name) for name in changed if _differ(first[name], second[name])}
        self.held = [name for name in changed if _layer_of(name) in reading_layers]
        self.advancing = [name for name in changed if name not in self.held]

    def advance(self, x: Tensor, buffers: NamedTensors) -> None:
        """Update one row's ``buffers`` in place, as a forward pass at its weights ``x`` would."""
        updated = self._after_a_pass(x, buffers, seed=0)
        for name in self.advancing:
            buffers[name].copy_(updated[name])

    @torch.no_grad()
    def _after_a_pass(self, x: Tensor, buffers: NamedTensors, seed: int) -> NamedTensors:
        copies = {name: value.clone() for name, value in buffers.items()}
        model = self._model
        with kept_generators(), warnings.catch_warnings(action="ignore"), leaving_no_trace(model.module):
            seed_torch(seed)
            seed_others_from_torch()
            with suppress(Exception), model.at(x.clone(), copies):  # made-up values need not suit a user's code
                model(made_up(self._example, spread=1.0 + seed)[0])
        return copies


def _differ(first: Tensor, second: Tensor) -> bool:
    return not torch.equal(first.nan_to_num(), second.nan_to_num())


def _layer_of(buffer: str) -> str:
    return buffer.rpartition(".")[0]
