"""What surrounds the passes of a private run: the checks before the first, and the buffers and kernels of each."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.errors import listed
from dptorch.privacy.per_sample_clipping import require_full_precision
from dptorch.problems.neural.functional_module import NamedTensors
from dptorch.problems.neural.kernels import exact_kernels
from dptorch.problems.neural.made_up import Record, made_up
from dptorch.problems.neural.per_sample_checks import require_per_sample
from dptorch.problems.neural.per_sample_gradients import PerSamplePasses
from dptorch.problems.neural.private_buffers import PrivateBuffers
from dptorch.problems.neural.validators import require_separable_layers


class PrivatePasses:
    """This guards a module's ``passes``. Its ``buffers`` have a first axis over the rows."""

    def __init__(self, passes: PerSamplePasses, buffers: NamedTensors) -> None:
        self._passes = passes
        self._buffers = buffers
        self._is_checked = False
        self._example: Record | None = None  # made up, with the shapes of the first usable record
        self._buffers_by_mode: dict[tuple[bool, ...], PrivateBuffers] = {}

    def check(self, x: Tensor) -> list[str]:
        """Raise an error if no record is usable or the loss is not per-sample, and return notes for the user."""
        passes = self._passes
        with kept_generators(), warnings.catch_warnings(action="ignore"):
            seed_torch(0)
            seed_others_from_torch()
            first = passes.first_usable(x)
            self._example = None if first is None else made_up(first)
        if self._example is not None:
            with passes.model.at(x.clone(), {}):
                require_per_sample(passes.model, passes.loss, self._example)
        self._is_checked = True
        sorted_buffers = self._sorted_buffers(x)
        if sorted_buffers is None or not sorted_buffers.held:
            return []
        return [
            f"Warning: the module updates {listed(sorted_buffers.held)} from its records. No clipping would bound "
            "that, so a private run keeps those buffers as they are now."
        ]

    def try_the_fast_path(self, x: Tensor) -> None:
        """Make the fast path's trial on the shapes that ``check`` has found."""
        if self._example is not None:
            self._passes.try_the_fast_path(x, self._example)

    def require_checked(self, x: Tensor) -> None:
        """Check what the user may have switched since the last release, and before the first one all the rest."""
        if torch.is_autocast_enabled(x.device.type):
            require_full_precision(torch.get_autocast_dtype(x.device.type))
        require_separable_layers(self._passes.model.module)
        for note in [] if self._is_checked else self.check(x):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=2)

    @contextmanager
    def releasing(self, x: Tensor) -> Iterator[NamedTensors | None]:
        """Make one release at ``x`` inside this block. It yields the rows' buffers, if those can differ."""
        self.require_checked(x[0])
        sorted_buffers = self._sorted_buffers(x[0])
        with exact_kernels(x.device):
            yield self._buffers if any(each.advancing for each in self._buffers_by_mode.values()) else None
            if sorted_buffers is not None and sorted_buffers.advancing:
                for row, weights in enumerate(x):
                    sorted_buffers.advance(weights, self._buffers_of(row))

    def _buffers_of(self, row: int) -> NamedTensors:
        return {name: by_row[row] for name, by_row in self._buffers.items()}

    def _sorted_buffers(self, x: Tensor) -> PrivateBuffers | None:
        """Return what becomes of each buffer in the module's present mode, or None if there is nothing to sort."""
        if self._example is None or not self._buffers:
            return None
        model = self._passes.model
        mode = tuple(layer.training for layer in model.module.modules())
        if mode not in self._buffers_by_mode:
            self._buffers_by_mode[mode] = PrivateBuffers(model, self._example, x, self._buffers_of(0))
        return self._buffers_by_mode[mode]
