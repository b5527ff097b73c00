"""This is the per-sample loss of dptorch 2d074af, which fitted a target to its output only by axes of length 1."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from dptorch.problems.neural.losses import PerSampleLoss, has_labels, with_axis_for


class SecondVersionLoss(PerSampleLoss):
    """A record whose shapes differ by more mostly raises an error here, and so counts as zero in a private run."""

    def _paired(
        self, function: Callable[..., Tensor], outputs: Tensor, targets: Tensor, count: int, broadcast: bool
    ) -> tuple[Tensor, Tensor]:
        if has_labels(function, targets):
            return outputs, targets.long()
        targets = _shaped(targets.to(outputs.dtype), outputs)
        if targets.shape != outputs.shape:
            raise ValueError(f"the outputs have shape {tuple(outputs.shape)}, and the targets {tuple(targets.shape)}")
        return outputs, targets

    def _of_one_record(self, output: Any, target: Any) -> Tensor:
        output = with_axis_for(1, output)
        return self.loss(output, _shaped(target, output))


def _shaped(target: Any, output: Any) -> Any:
    are_floats = isinstance(target, Tensor) and isinstance(output, Tensor) and target.is_floating_point()
    return target.reshape(output.shape) if are_floats and target.squeeze().shape == output.squeeze().shape else target
