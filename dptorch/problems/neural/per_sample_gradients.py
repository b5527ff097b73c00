"""This module computes per-sample gradients and losses, each apart from all other records.

The reference is a plain loop, which runs torch on one record at a time. Ghost clipping is the fast path.

A record on which torch raises an error counts as zero, since stopping the run would give it away.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from dptorch._compat.neural.names import earlier_class_names
from dptorch.data.records import Records
from dptorch.data.torch_datasets import Batch, by_shape
from dptorch.errors import InputError
from dptorch.privacy.gradient_forms import DenseGradients, Microbatch, PerSampleGradients
from dptorch.problems.neural.fast_path import FastPath
from dptorch.problems.neural.functional_module import FunctionalModule, NamedTensors
from dptorch.problems.neural.ghost.branches import Divergence
from dptorch.problems.neural.ghost.clipping import per_sample_outputs
from dptorch.problems.neural.losses import PerSampleLoss
from dptorch.problems.neural.made_up import Record, made_up, stacked
from dptorch.problems.neural.validators import leaving_no_trace

__getattr__ = earlier_class_names(__name__)

_Result = TypeVar("_Result")

# These limit the memory of a pass. They also set the order of the sums, which a resumed run must replay.
_VALUES_PER_FAST_PASS = 1 << 26
_VALUES_PER_LOOP = _VALUES_PER_FAST_PASS // 4
_MOST_RECORDS = 2048
_SMALL_MODEL = 300_000  # parameters, up to which several rows share a pass
_FEWEST_FOR_FAST_PATH = 3  # records of one shape; the loop is as fast for fewer


class PerSamplePasses:
    """This class runs the forward and backward passes of a private run, in which no record may reach another.

    Attributes:
        uses_the_fast_path: Set it to False to take the plain loop for every record.
        fast_path: Its ``obstacles`` say why it was not taken.
    """

    def __init__(self, records: Records, model: FunctionalModule, loss: PerSampleLoss) -> None:
        self.records = records
        self.model = model
        self.loss = loss
        self.uses_the_fast_path = True
        self._has_worked = False  # whether the module has ever run on a real record
        self.fast_path = FastPath(model, loss)

    def microbatches(
        self, x: Tensor, sampled: Tensor, chunk: int | None, buffers: NamedTensors | None = None
    ) -> Iterator[Microbatch]:
        """Yield the gradients at ``x`` of the ``sampled`` records, at most ``chunk`` of a row at a time.

        ``sampled`` is a mask or holds weights, and each microbatch carries its records' entries of it. ``buffers``
        has each row's own, if the rows cannot share the module's.

        At the end it raises an error if the module has changed its weights, which would bypass the clipping.
        """
        is_small = self.model.size <= _SMALL_MODEL
        lent = x.clone() if is_small else x  # a small model's weights are compared by value too
        versions = self._weight_versions()
        if is_small and self.records.source is None and len(x) > 1 and not buffers:
            yield from self._microbatches_of_all_rows(lent, sampled, chunk)
        else:
            for row in range(len(x)):
                own = {name: by_row[row].clone() for name, by_row in (buffers or {}).items()}
                with self.model.at(lent[row], own) if own else nullcontext():
                    yield from self._microbatches_of_one_row(lent[row], row, sampled[row], chunk)
        has_same_values = lent is x or torch.equal(lent.nan_to_num(), x.nan_to_num())
        if not has_same_values or versions != self._weight_versions():
            raise InputError("The module changed its own weights as it read a record, past the clipping. Remove that.")

    def _weight_versions(self) -> list[int]:
        return [weight._version for weight in self.model.module.parameters()]

    def _microbatches_of_all_rows(self, x: Tensor, sampled: Tensor, chunk: int | None) -> Iterator[Microbatch]:
        """Yield microbatches in which several rows share a pass. The records must be held as tensors."""
        is_sampled = sampled.bool()
        counts = is_sampled.sum(1)
        longest = int(counts.max())
        if not longest:
            return
        positions = is_sampled.argsort(dim=1, descending=True, stable=True)[:, :longest]  # the sampled ones first
        fullest_row = int(counts.argmax())
        example = self.read(fullest_row, positions[fullest_row, :1], x)[0]
        cost = self._fast_path_cost(x[0], example, len(x))
        records_per_pass = min(_VALUES_PER_FAST_PASS // cost, _MOST_RECORDS) if cost else 1
        records_per_row = min(max(records_per_pass // len(x), 1), chunk or records_per_pass)
        rows_per_pass = max(records_per_pass // records_per_row, 1)

        for start in range(0, longest, records_per_row):
            stop = min(start + records_per_row, longest)
            counted = torch.arange(start, stop, device=x.device) < counts[:, None]
            index = positions[:, start:stop].where(counted, positions[:, :1])  # a real record in place of padding
            weights = sampled.gather(1, positions[:, start:stop])
            blocks, places = (location.expand_as(index) for location in self.records.locate(index))
            rows_with_records = counted[:, 0].nonzero()[:, 0]
            for rows in rows_with_records.split(rows_per_pass):
                gradients = None
                row_by_row = self._microbatches_by_loop
                try:
                    if cost:
                        gathered = self._gather(blocks[rows], places[rows], x)
                        gradients = self._try_fast_path(x[rows], gathered, stop - start)
                except Divergence:
                    row_by_row = self._microbatches_of_one_shape
                if gradients is not None:
                    yield Microbatch(rows, gradients, weights[rows])
                    continue
                for row in rows.tolist():
                    records, own_weights = self._read_sampled(row, index[row][counted[row]], sampled[row], x)
                    yield from row_by_row(x[row], row, records, own_weights)

    def _gather(self, blocks: Tensor, places: Tensor, like: Tensor) -> Record:
        """Return the records at these locations, (rows, records), as stacked batches of one."""
        inputs, targets = (values[blocks, places].flatten(0, 1)[:, None] for values in self.records.blocks)
        return self.model.prepared(Batch([], inputs, targets), like)

    def _microbatches_of_one_row(self, x: Tensor, row: int, sampled: Tensor, chunk: int | None) -> Iterator[Microbatch]:
        """Yield the microbatches of one row, in which only records of the same shape share a pass."""
        positions = sampled.nonzero()[:, 0]
        if not len(positions):
            return
        for chunk_positions in positions.split(chunk or _MOST_RECORDS):
            records, weights = self._read_sampled(row, chunk_positions, sampled, x)
            for group in by_shape(records):
                yield from self._microbatches_of_one_shape(x, row, [records[place] for place in group], weights[group])

    def _microbatches_of_one_shape(
        self, x: Tensor, row: int, records: list[Record], weights: Tensor
    ) -> Iterator[Microbatch]:
        cost = self._fast_path_cost(x, records[0], rows=1) if len(records) >= _FEWEST_FOR_FAST_PATH else None
        if not cost:
            yield from self._microbatches_by_loop(x, row, records, weights)
            return
        for part, own_weights in _in_parts(records, weights, max(_VALUES_PER_FAST_PASS // cost, 1)):
            try:
                gradients = self._try_fast_path(x[None], stacked(part), len(part))
            except Divergence as divergence:
                for group in divergence.groups:
                    yield from self._microbatches_of_one_shape(x, row, [part[at] for at in group], own_weights[group])
                continue
            if gradients is None:
                yield from self._microbatches_by_loop(x, row, part, own_weights)
            else:
                yield _microbatch_of_row(row, gradients, own_weights)

    def _microbatches_by_loop(
        self, x: Tensor, row: int, records: list[Record], weights: Tensor
    ) -> Iterator[Microbatch]:
        for part, own_weights in _in_parts(records, weights, max(_VALUES_PER_LOOP // self.model.size, 1)):
            yield _microbatch_of_row(row, DenseGradients([self.gradients(x, part)[None]]), own_weights)

    def _read_sampled(self, row: int, positions: Tensor, sampled: Tensor, like: Tensor) -> tuple[list[Record], Tensor]:
        """Return what ``read`` does, with those records' entries of the row's ``sampled``."""
        by_place = self._readable(row, positions, like)
        return list(by_place.values()), sampled[positions[list(by_place)]]

    def read(self, row: int, positions: Tensor, like: Tensor) -> list[Record]:
        """Return the row's records at ``positions``, without those that cannot be read.

        Each is collated alone, since padding would let one record change another.
        """
        return list(self._readable(row, positions, like).values())

    def _readable(self, row: int, positions: Tensor, like: Tensor) -> dict[int, Record]:
        """Return the records that can be read, by their places in ``positions``."""
        records = {}
        for place, position in enumerate(positions[:, None]):
            record = self._skipping_failure(partial(self._record, row, position, like), None)
            if record is not None:
                records[place] = record
        return records

    def _record(self, row: int, position: Tensor, like: Tensor) -> Record:
        return self.model.prepared(self.records.batches(row, position)[0], like)

    @torch.enable_grad()
    def gradients(self, x: Tensor, records: list[Record]) -> Tensor:
        """Return the gradients of ``records`` by the plain loop, (records, size), with NaN for a record that fails."""
        gradients = x.new_full((len(records), len(x)), torch.nan)

        def differentiate(record: Record, out: Tensor) -> None:
            for weight in self.model.trained.values():
                weight.grad = None
            with leaving_no_trace(self.model.module):  # a checkpointed layer runs again in the backward pass
                loss = self._forward(record)
                if loss.requires_grad:
                    loss.backward()
            self.model.take_gradient(out)

        with self.model.at(x, {}):
            for record, out in zip(records, gradients, strict=True):
                self._skipping_failure(partial(differentiate, record, out), record)
        return gradients

    @torch.no_grad()
    def losses(self, points: Tensor, row: int, positions: Tensor) -> Tensor:
        """Return the losses of the row's records at ``positions``, (points, records), with NaN for one that fails."""
        losses = points.new_full((len(points), len(positions)), torch.nan)
        readable_places = []
        readable = []
        for place in range(len(positions)):
            for record in self.read(row, positions[[place]], points):
                readable_places.append(place)
                readable.append(record)
        for group in by_shape(readable):
            places = [readable_places[member] for member in group]
            records = [readable[member] for member in group]
            is_fast = len(records) >= _FEWEST_FOR_FAST_PATH and self._fast_path_cost(points[0], records[0], rows=1)
            together = stacked(records) if is_fast else None
            for x, out in zip(points, losses, strict=True):
                out[places] = self._losses_at(x, records, together).to(out)
        return losses

    def _losses_at(self, x: Tensor, records: list[Record], together: Record | None) -> Tensor:
        """Return the losses of ``records``: under ``vmap`` if they come stacked ``together``, or by the loop."""
        with self.model.at(x.clone(), {}):
            if together:
                inputs, targets = together
                with suppress(Exception):
                    outputs = per_sample_outputs(self.model, {}, inputs)
                    return self.loss.of_stacked(outputs, targets, len(records)).detach()
            losses = [self._skipping_failure(partial(self._isolated_loss, record), record) for record in records]
            return torch.stack([x.new_tensor(torch.nan) if loss is None else loss for loss in losses])

    def _forward(self, record: Record) -> Tensor:
        inputs, targets = record
        return self.loss(self.model(inputs), targets, 1, broadcast=True)[0]

    def _isolated_loss(self, record: Record) -> Tensor:
        with leaving_no_trace(self.model.module):
            return self._forward(record)

    def _skipping_failure(self, compute: Callable[[], _Result], record: Record | None) -> _Result | None:
        """Return ``compute()``, or None with a warning if it fails.

        ``record`` is the one on which it runs the module, or None if it only reads one. If no record has worked yet,
        and one of zeros fails too, then the fault is in the code, and that error is raised.
        """
        try:
            result = compute()
        except InputError:
            raise
        except Exception as error:
            if record is not None and not self._has_worked:
                self._isolated_loss(made_up(record, spread=0.0))
            warnings.warn(f"A record counts as zero, since it raised {type(error).__name__}.", stacklevel=1)
            return None
        if record is not None:
            self._has_worked = True
        return result

    def _try_fast_path(self, x: Tensor, records: Record, count: int) -> PerSampleGradients | None:
        gradients = self.fast_path.gradients(x, records, count)
        self._has_worked |= gradients is not None
        return gradients

    def _fast_path_cost(self, x: Tensor, record: Record, rows: int) -> int | None:
        """Return how many values the fast path holds for a record like this one, or None if it must not be used."""
        if not self.uses_the_fast_path:
            return None
        had_worked = self._has_worked
        cost = self.fast_path.cost(x, record, rows, reference=self.gradients)
        self._has_worked = had_worked  # made-up records do not count
        return cost

    def first_usable(self, x: Tensor) -> Record | None:
        """Return the first local record on which the module and the loss run, at the weights ``x``.

        If this process has records and none is usable, the fault is in the code or in the set-up, and is raised.
        """
        network = self.records.network
        failure: Exception | None = None
        for agent, count in enumerate(self.records.counts[network.local]):
            for position in torch.arange(count, device=x.device)[:, None]:
                try:
                    record = self._record(agent * network.trials, position, x)
                except InputError:
                    raise
                except Exception as error:
                    failure = failure or _unreadable(error)
                    continue
                try:
                    with torch.no_grad(), self.model.at(x.clone(), {}):
                        self._isolated_loss(record)
                    return record
                except Exception as error:
                    failure = error if failure is None or isinstance(failure, InputError) else failure
        if failure is not None:
            raise failure
        return None

    def try_the_fast_path(self, x: Tensor, example: Record) -> None:
        """Make the trial for records like the ``example`` now, so that ``fast_path.obstacles`` has any reason."""
        self._fast_path_cost(x, example, rows=1)


def _unreadable(error: Exception) -> InputError:
    refusal = InputError(
        f"No record can be read, so the budget would go to noise. The first raised {type(error).__name__}: {error}"
    )
    refusal.__cause__ = error
    return refusal


def _in_parts(records: list[Record], weights: Tensor, size: int) -> list[tuple[list[Record], Tensor]]:
    return [(records[start : start + size], weights[start : start + size]) for start in range(0, len(records), size)]


def _microbatch_of_row(row: int, gradients: PerSampleGradients, weights: Tensor) -> Microbatch:
    """Return the microbatch of one row, whose records have these ``weights``."""
    return Microbatch(torch.tensor([row], device=weights.device), gradients, weights[None])
