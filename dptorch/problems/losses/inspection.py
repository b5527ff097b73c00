"""What can be learned of a user's loss from its attributes and from made-up records. No private data is read."""

import hashlib
from collections.abc import Mapping
from functools import cached_property, partial
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.digests import array_digest, tensor_digest
from dptorch.errors import InputError
from dptorch.problems.losses.base import Loss
from dptorch.problems.losses.evaluation import CheckedLoss
from dptorch.problems.losses.registry import is_shipped_loss

_PROBE_RECORDS = 24
_PROBE_ROWS = 2
_DEEPEST_ATTRIBUTE = 8  # levels of nested objects that a digest follows; this also ends a cycle
_ROUNDING = 1e-9  # the relative difference up to which two computations of one value agree


class _Probe(NamedTuple):
    """Made-up records: the margins are (rows, outputs, records), and the others (rows, 1, records)."""

    margins: Tensor
    targets: Tensor
    extras: dict[str, Tensor]

    def results(self, loss: Loss) -> Tensor:
        """Return the values above the derivatives, (rows, 1 + outputs, records)."""
        checked = CheckedLoss(loss)
        values = checked.value(self.margins, self.targets, **self.extras)
        derivatives = checked.derivative(self.margins, self.targets, **self.extras)
        return torch.cat([values, derivatives], dim=1)


def _probe(loss: Loss, outputs: int, device: torch.device, seed: int = 0) -> _Probe:
    """Return records of several magnitudes. Numeric targets and extras lie in (0, 1), which most losses accept."""
    generator = np.random.default_rng(seed)
    shape = (_PROBE_ROWS, 1, _PROBE_RECORDS)
    margins = generator.normal(size=(_PROBE_ROWS, outputs, _PROBE_RECORDS)) * np.logspace(-1, 1.5, _PROBE_RECORDS)
    if loss.task == "regression":
        targets = generator.random(shape)
    else:
        targets = generator.integers(max(outputs, 2), size=shape).astype(float)
    tensor = partial(torch.as_tensor, device=device)
    extras = {name: tensor(generator.random(shape)) for name in loss.extras}
    return _Probe(tensor(margins), tensor(targets), extras)


def _agree(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=_ROUNDING, atol=0.0, equal_nan=True)


def probe_results(loss: Loss, outputs: int, device: torch.device) -> Tensor:
    """Return the values and derivatives on fixed records, which show a change in the code that computes them."""
    return _probe(loss, outputs, device).results(loss)


def is_least_squares(loss: Loss, device: torch.device) -> bool:
    """Return whether the closed forms of ½(m − y)² hold for a loss.

    They read the features and targets alone. So a loss that declares ``is_quadratic``, but takes extras or has
    another scale, goes the general way.
    """
    if is_shipped_loss(loss) or not loss.is_quadratic:
        return loss.is_quadratic
    if loss.extras or loss.task != "regression":
        return False
    probe = _probe(loss, 1, device)
    residuals = probe.margins - probe.targets
    return _agree(probe.results(loss), torch.cat([residuals.square() / 2, residuals], dim=1))


def require_elementwise(loss: Loss, outputs: int, device: torch.device) -> None:
    """Raise an error if replacing some made-up records changes the value or the derivative of the others.

    Clipping bounds a record's influence only if it moves no other record's gradient. This finds the usual mistakes,
    such as a division by the batch's standard deviation, but it is no proof.
    """
    probe = _probe(loss, outputs, device)
    other = _probe(loss, outputs, device, seed=1)
    kept = torch.zeros_like(probe.targets, dtype=torch.bool)
    kept[0, :, ::2] = True
    mixed = _Probe(
        probe.margins.where(kept, other.margins),
        probe.targets.where(kept, other.targets),
        {name: values.where(kept, other.extras[name]) for name, values in probe.extras.items()},
    )
    if not _agree(probe.results(loss).masked_select(kept), mixed.results(loss).masked_select(kept)):
        raise InputError(
            f"With {type(loss).__name__}, one record's loss depends on other records or on chance, so clipping would "
            "not bound a record's influence. Compute each value from that record's own margins and target alone."
        )


def parameter_digest(loss: Loss) -> str:
    """Return a digest of a loss's attributes, such as Huber's δ, whether its class or the instance holds them."""
    names = set(vars(loss))
    for base in type(loss).__mro__:
        names.update(name for name, member in vars(base).items() if _is_class_data(name, member))
    parameters = {
        name: getattr(loss, name, None)
        for name in names
        if not isinstance(getattr(type(loss), name, None), cached_property)  # it appears only once it is read
    }
    return hashlib.sha256(_describe(parameters, _DEEPEST_ATTRIBUTE).encode()).hexdigest()[:16]


def _is_class_data(name: str, member: object) -> bool:
    """Return whether a member of a class is a constant or a slot, and not a method or Python's own bookkeeping."""
    if name.startswith("__"):
        return False
    return isinstance(member, MemberDescriptorType) or not hasattr(member, "__get__")


def _describe(value: object, depth: int) -> str:
    """Return a text that changes with ``value`` and is the same in every process, so it holds no address."""
    if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
        return repr(value)
    if isinstance(value, Tensor):
        return f"{tuple(value.shape)} {tensor_digest(value)}"
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape} {array_digest(value)}"
    if isinstance(value, type | FunctionType | ModuleType):
        return value.__name__
    if depth == 0:
        return type(value).__name__
    describe = partial(_describe, depth=depth - 1)
    if isinstance(value, Mapping):
        return str(sorted(f"{describe(key)}: {describe(item)}" for key, item in value.items()))
    if isinstance(value, set | frozenset):
        return str(sorted(map(describe, value)))
    if isinstance(value, list | tuple):
        return str(list(map(describe, value)))
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    return f"{type(value).__name__} {describe(getattr(value, '__dict__', None))}"
