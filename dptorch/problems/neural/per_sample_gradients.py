"""Each record's gradient or loss, computed apart from all others.

The reference is plain torch on one record at a time. The fast path is used for records of a shape on which, with
made-up values, it has just given what the reference gives.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from dptorch._utils.global_generators import kept_generators, seed_torch
from dptorch.data.records import Records
from dptorch.data.torch_datasets import by_shape, signature
from dptorch.errors import InputError
from dptorch.privacy.per_sample_clipping import DenseGradients, PerSampleGradients, Piece
from dptorch.problems.neural.functional_module import Borrowed
from dptorch.problems.neural.ghost_clipping import outputs_apart, tapped_gradients
from dptorch.problems.neural.losses import RecordLoss
from dptorch.problems.neural.validators import leaving_no_trace

T = TypeVar("T")
Record = tuple[Any, Any]  # inputs and targets, as a batch of one
_VALUES = 1 << 26  # held at a time
_MOST_RECORDS = 2048
_SMALL = 300_000  # parameters, up to which several agents share a pass


class Apart:
    def __init__(self, records: Records, model: Borrowed, loss: RecordLoss) -> None:
        self.records, self.model, self.loss = records, model, loss
        self.uses_the_fast_path, self._has_worked = True, False
        self._costs: dict[object, int | None] = {}

    def pieces(self, x: Tensor, chosen: Tensor, most: int | None) -> Iterator[Piece]:
        """The gradients of the ``chosen`` records, (rows, records), at most ``most`` for a row at a time."""
        watched = x.clone() if self.model.size <= _SMALL else x
        versions = [weight._version for weight in self.model.module.parameters()]
        if self.records.source is None and self.model.size <= _SMALL and len(x) > 1:
            yield from self._together(watched, chosen, most)
        else:
            for row in range(len(x)):
                yield from self._of_a_row(watched[row], row, chosen[row].nonzero()[:, 0], most)
        is_same = watched is x or torch.equal(watched.nan_to_num(), x.nan_to_num())
        if not is_same or versions != [weight._version for weight in self.model.module.parameters()]:
            raise InputError("The module changed its own weights as it read a record, past the clipping. Remove that.")

    def _together(self, x: Tensor, chosen: Tensor, most: int | None) -> Iterator[Piece]:
        counts = chosen.sum(1)
        order = chosen.argsort(dim=1, descending=True, stable=True)[:, : int(counts.max())]
        if not order.numel():
            return
        cost = self._cost(x[0], self.read(int(counts.argmax()), order[counts.argmax(), :1], x)[0], len(x))
        at_a_time = min(_VALUES // cost, _MOST_RECORDS) if cost else 1
        step = min(max(at_a_time // len(x), 1), most or at_a_time)
        for start in range(0, order.shape[1], step):
            counted = torch.arange(start, min(start + step, order.shape[1]), device=x.device) < counts[:, None]
            index = order[:, start : start + step].where(counted, order[:, :1])  # a real record in place of padding
            blocks, places = (side.expand_as(index) for side in self.records.locate(index))
            for rows in counted[:, 0].nonzero()[:, 0].split(max(at_a_time // step, 1)):
                sides = (side[blocks[rows], places[rows]].flatten(0, 1)[:, None] for side in self.records.blocks)
                if cost and (found := self._fast(x[rows], self.model.cast(tuple(sides), x), index.shape[1])):
                    yield Piece(rows, found, counted[rows])
                    continue
                for row in rows.tolist():
                    yield from self._plainly(x[row], row, self.read(row, index[row][counted[row]], x))

    def _of_a_row(self, x: Tensor, row: int, positions: Tensor, most: int | None) -> Iterator[Piece]:
        for some in positions.split(most or _MOST_RECORDS) if len(positions) else ():
            read = self.read(row, some, x)
            for group in by_shape(read):
                records = [read[place] for place in group]
                cost = self._cost(x, records[0], 1) if len(records) > 2 else None
                step = max(_VALUES // cost, 1) if cost else len(records)
                for part in (records[start : start + step] for start in range(0, len(records), step)):
                    if cost and (found := self._fast(x[None], _stacked(part), len(part))):
                        yield _piece(row, found, len(part), x)
                    else:
                        yield from self._plainly(x, row, part)

    def read(self, row: int, positions: Tensor, like: Tensor) -> list[Record]:
        """Each is collated alone, since padding would let one record change another."""
        found = (self._sparing(partial(self.records.batches, row, position), None) for position in positions[:, None])
        return [self.model.cast((batches[0].inputs, batches[0].targets), like) for batches in found if batches]

    def _fast(self, x: Tensor, records: Record, count: int) -> PerSampleGradients | None:
        """None if some record is one on which torch raises an error."""
        with suppress(Exception):
            found = tapped_gradients(self.model, self.loss, x, *records, count)
            self._has_worked = True
            return found
        return None

    def _plainly(self, x: Tensor, row: int, records: list[Record]) -> Iterator[Piece]:
        step = max(_VALUES // 4 // self.model.size, 1)
        for start in range(0, len(records), step):
            yield _piece(
                row, DenseGradients([self.gradients(x, part := records[start : start + step])[None]]), len(part), x
            )

    @torch.enable_grad()
    def gradients(self, x: Tensor, records: list[Record]) -> Tensor:
        """The reference: (records, size), with NaN for a record that fails."""
        found = x.new_full((len(records), len(x)), torch.nan)

        def take(record: Record, out: Tensor) -> None:
            for weight in self.model.trained.values():
                weight.grad = None
            with leaving_no_trace(self.model.module):  # a checkpointed layer runs again in the backward pass
                if (value := self.loss(self.model(record[0]), record[1], 1)[0]).requires_grad:
                    value.backward()
            self.model.take_gradient(out)

        with self.model.at(x, {}):
            for record, out in zip(records, found, strict=True):
                self._sparing(partial(take, record, out), partial(self._on_a_blank, record))
        return found

    def _on_a_blank(self, record: Record) -> None:
        self._loss_of(_made_up(record, 0.0))

    def _loss_of(self, record: Record) -> Tensor:
        module = self.model.module
        with leaving_no_trace(module):
            return self.loss(self.model(record[0]), record[1], 1)[0]

    def _sparing(self, compute: Callable[[], T], on_a_blank: Callable[[], object] | None) -> T | None:
        """A record that fails counts as zero, since stopping would give it away. If a blank record fails too, and
        none has worked, the fault is in the code."""
        try:
            result = compute()
        except InputError:
            raise
        except Exception as error:
            if on_a_blank and not self._has_worked:
                on_a_blank()
            warnings.warn(f"A record counts as zero, since it raised {type(error).__name__}.", stacklevel=1)
            return None
        self._has_worked |= on_a_blank is not None
        return result

    @torch.no_grad()
    def losses(self, points: Tensor, row: int, positions: Tensor) -> Tensor:
        """(points, records), with NaN for a record that fails."""
        found = points.new_full((len(points), len(positions)), torch.nan)
        read = {place: own[0] for place in range(len(positions)) if (own := self.read(row, positions[[place]], points))}
        for group in by_shape(read.values()):
            places = [list(read)[member] for member in group]
            records = [read[place] for place in places]
            stacked = _stacked(records) if len(records) > 2 and self._cost(points[0], records[0], 1) else None
            for x, out in zip(points, found, strict=True):
                out[places] = self._losses_at(x, records, stacked).to(out)
        return found

    def _losses_at(self, x: Tensor, records: list[Record], stacked: Record | None) -> Tensor:
        with self.model.at(x.clone(), {}):
            if stacked:
                with suppress(Exception):
                    return self.loss.apart(outputs_apart(self.model, {}, stacked[0]), stacked[1], len(records)).detach()
            values = (self._sparing(partial(self._loss_of, own), partial(self._on_a_blank, own)) for own in records)
            return torch.stack([x.new_tensor(torch.nan) if value is None else value for value in values])

    def _cost(self, x: Tensor, record: Record, rows: int) -> int | None:
        """The values that the fast path holds for a record like this, or None if it is not to be used."""
        key = signature(record), min(rows, 2), tuple(weight.requires_grad for weight in self.model.trained.values())
        if self.uses_the_fast_path and key not in self._costs:
            with kept_generators(), leaving_no_trace(self.model.module), warnings.catch_warnings(action="ignore"):
                seed_torch(0)
                self.model.module.eval()  # dropout would differ
                worked, self._costs[key] = (
                    self._has_worked,
                    self._trial(x, [_made_up(record, 1.0) for _ in range(2)], min(rows, 2)),
                )
                self._has_worked = worked
        return self._costs[key] if self.uses_the_fast_path else None

    def _trial(self, x: Tensor, records: list[Record], rows: int) -> int | None:
        with suppress(Exception):  # vmap lacks many things, such as branches on a record's values
            found = tapped_gradients(self.model, self.loss, x.expand(rows, -1), *_stacked(records), 2 // rows)
            expected = self.gradients(x, records)
            errors = found.weighted_sum(x.new_ones(rows, 2 // rows)).sum(0) - expected.sum(0)
            norms = expected.norm(dim=1)
            if errors.norm() <= 1e-3 * norms.sum() and torch.allclose(found.norms().flatten().to(norms), norms, 1e-2):
                return max(found.values, 1)
        return None


def _piece(row: int, gradients: PerSampleGradients, count: int, like: Tensor) -> Piece:
    return Piece(torch.tensor([row], device=like.device), gradients, like.new_ones(1, count, dtype=torch.bool))


def _stacked(records: list[Record]) -> Record:
    return tree_map(lambda *leaves: torch.stack(leaves) if isinstance(leaves[0], Tensor) else leaves[0], *records)


def _made_up(record: Record, spread: float) -> Record:
    """Of the same shape, and with nothing else of it."""

    def values(leaf: object) -> object:
        if not isinstance(leaf, Tensor):
            return leaf
        drawn = spread * torch.rand(leaf.shape, device=leaf.device)
        return (drawn if leaf.is_floating_point() else (drawn > 0.2)).to(leaf.dtype)

    return tree_map(values, record)
