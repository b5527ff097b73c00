"""Charging a run to its data set's lasting budget, on all its ranks or on none.

A charge is first reserved, and then tied to the run's noise keys just before they are used. Until then a run that fails
takes it back. A receipt in the run's folder names the ledger and the charge, so that a resumed run finds both.
"""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dptorch._utils.json_files import write_json
from dptorch.errors import BudgetExceeded, InputError
from dptorch.privacy.lasting_budget import admission, ledger_file, ledger_view
from dptorch.privacy.lasting_budget.budget_ledger import ledger_path
from dptorch.privacy.lasting_budget.charges import Charge
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.planned_charge import planned_charge, released, schema_releases
from dptorch.training.run_folder import RunFolder

_RECEIPT = ".charge-"
_NAME_BYTES = 16
_SEVERAL_SEEDED = (
    "Warning: the ledger holds several runs with seeded noise. If they share a seed or a random_state, as the fits of "
    "a search do, their noise can cancel, and its total does not hold. Leave the seed out."
)


class Receipt(NamedTuple):
    """The ledger to which a rank has charged its run, and the name of the charge."""

    ledger: str
    charge: str


class Bill(NamedTuple):
    """A run's charge, with the ledger that it would go to."""

    ledger: Path
    charge: Charge


def bill_of(task: Task) -> Bill | None:
    """Return what the task would be charged, or None if this rank names no ledger."""
    ledger = task.config.privacy.ledger
    return None if ledger is None else Bill(ledger_path(ledger), planned_charge(task, schema_releases(task)))


def require_budget_left(bills: Sequence[tuple[Bill | None, Path | None]], world: World) -> None:
    """Raise an error on all ranks unless these runs fit together. This charges nothing.

    Each run comes with the folder that it resumes, if any, since it may have paid already.
    """
    with world.together():
        by_ledger: dict[Path, list[tuple[str | None, Charge]]] = {}
        for bill, folder in bills:
            if bill is not None:
                receipt = None if folder is None else _read_receipt(folder, world.rank)
                by_ledger.setdefault(bill.ledger, []).append((receipt.charge if receipt else None, bill.charge))
        for ledger, charges in by_ledger.items():
            admission.require_budget_left(ledger, charges)


@contextmanager
def charged(task: Task, folder: RunFolder | None, world: World) -> Iterator["Account"]:
    """Reserve the whole run's charge at every site, and take it back if the block fails before the first message."""
    with world.together():
        account = Account(task, folder, world)
    try:
        account.reserve(task)
        yield account
    except BaseException:
        account.cancel()
        raise


class Account:
    """One rank's dealings with its ledger, if it has one. Every rank calls the methods together, but for ``cancel``."""

    def __init__(self, task: Task, folder: RunFolder | None, world: World) -> None:
        self._world = world
        self._folder = None if folder is None else folder.path
        self._for_the_schema = schema_releases(task)
        self._old_receipt = _read_receipt(folder.path, world.rank) if folder and folder.is_resumed else None
        self._ledger = _ledger_of(task, self._old_receipt)
        self._name = self._old_receipt.charge if self._old_receipt else ""
        self._key_names: tuple[str, ...] = ()
        self._paid: Charge | None = None
        self._is_needed = False  # by any rank

    def reserve(self, task: Task) -> None:
        """Set the run's charge aside in every site's ledger, or raise an error on all ranks."""
        self._is_needed = any(self._world.all_gather(self._ledger is not None))
        if self._is_needed:
            self._enter(task, (), binds=False)

    def name_of_keys(self, use: str, stored: str | None) -> str | None:
        """Return the name that was ``stored`` with the run's keys, or a new one, which must be saved with them."""
        if not self._is_needed:
            return stored
        everyones = self._world.all_gather(stored)
        if stored is not None and set(everyones) == {stored}:
            return stored
        return use + self._fresh_name()

    def pay(self, task: Task, key_name: str | None) -> None:
        """Tie the charge to these keys, which are about to be used. Keys that it did not pay for are charged anew."""
        if not self._is_needed:
            return
        assert key_name is not None
        key_names = (*self._key_names, key_name)
        self._enter(task, key_names, binds=False)  # so that a site which must refuse does so before any other is bound
        self._enter(task, key_names, binds=True)
        self._key_names = key_names

    def _enter(self, task: Task, key_names: tuple[str, ...], binds: bool) -> None:
        spare_name = self._fresh_name()
        with self._world.together():
            if self._ledger is None:
                return
            charge = planned_charge(task, self._for_the_schema, self._folder)
            if not key_names:  # the receipt comes first, so that no kill can leave a charge that the run cannot find
                self._name = self._name or spare_name
                self._write_receipt(Receipt(str(self._ledger), self._name))
            name = admission.enter(self._ledger, self._name, spare_name, charge, key_names, binds)
            if name != self._name:
                self._name = name
                self._write_receipt(Receipt(str(self._ledger), name))
            if binds and task.preprocessing is None:
                self._paid = charge

    def _fresh_name(self) -> str:
        """Return a random name that all ranks share, and that none of them can choose."""
        shares = self._world.all_gather(os.urandom(_NAME_BYTES).hex())
        return hashlib.sha256(repr(shares).encode()).digest()[:_NAME_BYTES].hex()

    def _write_receipt(self, receipt: Receipt | None) -> None:
        if self._folder is None:
            return
        path = _receipt_path(self._folder, self._world.rank)
        if receipt is None:
            path.unlink(missing_ok=True)
        else:
            write_json(path, receipt._asdict())

    def cancel(self) -> None:
        """Take back a charge that no message has drawn on. If that fails, the ledger is only too high."""
        if self._ledger is None or not self._name or self._key_names:
            return
        with suppress(InputError):
            admission.withdraw(self._ledger, self._name)
        with suppress(OSError):
            self._write_receipt(self._old_receipt)

    @contextmanager
    def within_the_charge(self, task: Task) -> Iterator[None]:
        """After this block, however it ends, check that the mechanism has released no more than was charged."""
        try:
            yield
        finally:
            if self._ledger is not None and self._paid is not None:
                self._require_covered(task, self._paid, self._ledger)

    def _require_covered(self, task: Task, paid: Charge, ledger: Path) -> None:
        excess = Counter(released(task, self._for_the_schema)) - Counter(paid.releases)
        if excess:
            charge = replace(paid, run=f"beyond the plan of {paid.run}", releases=excess)
            admission.overdraw(ledger, os.urandom(_NAME_BYTES).hex(), charge)
            raise BudgetExceeded(
                f"The run has released more than it was charged, and the ledger {ledger} now shows that too. An "
                "algorithm must leave its mechanism's clip and noise as they are."
            )

    def statement(self) -> list[str]:
        """Return what the user should be told of the ledger."""
        if self._ledger is None:
            return []
        try:
            contents = ledger_file.read(self._ledger)
        except InputError as error:  # the run is paid for, whatever has happened to the file since
            return [f"Warning: {error}"]
        left = ledger_view.rounded_down(ledger_view.remaining(contents))
        lines = [f"The run is charged to {self._ledger}, where a further run can take ε = {left}."]
        seeded = [name for name, entry in contents.entries.items() if entry.charge.is_seeded]
        if self._name in seeded and len(seeded) > 1:
            lines.append(_SEVERAL_SEEDED)
        return lines


def _ledger_of(task: Task, receipt: Receipt | None) -> Path | None:
    """Return the ledger that the settings name, or else the one to which the resumed run was charged."""
    if task.config.privacy.ledger is not None:
        return ledger_path(task.config.privacy.ledger)
    if receipt is None:
        return None
    if not os.path.isfile(receipt.ledger):
        raise InputError(
            f"The run was charged to the ledger {receipt.ledger}, which is gone. Give its new place as privacy.ledger."
        )
    return Path(receipt.ledger)


def _receipt_path(folder: Path, rank: int) -> Path:
    return folder / f"{_RECEIPT}{rank}"


def _read_receipt(folder: Path, rank: int) -> Receipt | None:
    path = _receipt_path(folder, rank)
    try:
        return Receipt(**json.loads(path.read_bytes()))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"{path}, which names the run's ledger, cannot be read. Remove it and give privacy.ledger; the run is then "
            "charged a second time."
        ) from None
