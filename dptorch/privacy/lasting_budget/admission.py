"""How a charge enters a ledger: once for each set of noise keys, and only if it fits.

A run's noise keys get a random name, which its checkpoints hold beside them. A charge pays for the keys whose names it
lists. A resumed run that brings the same names replays the same noise, and owes nothing more. Any other pays anew.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from dptorch.errors import InputError
from dptorch.privacy.lasting_budget import ledger_file
from dptorch.privacy.lasting_budget.charges import Charge
from dptorch.privacy.lasting_budget.ledger_file import Contents, Entry
from dptorch.privacy.lasting_budget.ledger_view import filter_of, remaining, rounded_down, rounded_up

# A name of keys begins with their use. What a run will release is final only once it has the keys of its training.
SCHEMA_KEYS = "schema-"
TRAINING_KEYS = "training-"


def require_budget_left(path: Path, charges: Sequence[tuple[str | None, Charge]]) -> None:
    """Raise an error unless all these charges fit together. Each comes with the name that it may already have."""
    contents = ledger_file.read(path)
    new = [_priced(charge, contents) for name, charge in charges if name not in contents.entries]
    if new:
        _require_admitted(new, contents, path)


def enter(path: Path, name: str, spare_name: str, charge: Charge, key_names: tuple[str, ...], binds: bool) -> str:
    """Make sure that the ledger holds a charge for these keys, and return its name.

    Args:
        path: The ledger.
        name: The name of the run's charge so far. Ranks that share the file give the same, and so pay once.
        spare_name: The name for a new charge, if that one has paid for other keys.
        charge: What the run will release.
        key_names: The names of the keys that the run has by now, in the order in which it uses them.
        binds: Whether to tie the charge to these keys, after which it is never taken back.
    """
    wanted = _priced(charge, ledger_file.read(path))  # that can take a second, so it comes before the lock
    with ledger_file.editing(path) as contents:
        entries = contents.entries
        if name in entries and not _can_serve(entries[name], wanted, key_names):
            name = spare_name
        entry = entries.get(name)
        if entry is None or _has_yet_to_pay(entry, key_names):
            entry = _replacing(entry, wanted, name, contents, path)
        if binds:
            bound = max(entry.key_names, key_names, key=len)
            entry = replace(entry, charge=entry.charge.with_caveats_of(wanted.charge), key_names=bound)
        entries[name] = entry
    return name


def withdraw(path: Path, name: str) -> None:
    """Remove a charge, unless it is tied to keys. No rank sends a message before it has tied it."""
    with ledger_file.editing(path) as contents:
        if name in contents.entries and not contents.entries[name].key_names:
            del contents.entries[name]


def overdraw(path: Path, name: str, charge: Charge) -> None:
    """Enter releases that have been made already, whether they fit or not."""
    with ledger_file.editing(path) as contents:
        contents.entries.setdefault(name, replace(_priced(charge, contents), key_names=(name,)))


def _priced(charge: Charge, contents: Contents) -> Entry:
    charge = charge.under(contents.terms)
    return Entry(charge, filter_of(contents).price(charge.releases), datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S"))


def _can_serve(entry: Entry, wanted: Entry, key_names: tuple[str, ...]) -> bool:
    """Return whether an entry is for the run that has these keys, or can still become so."""
    if any(paid != own for paid, own in zip(entry.key_names, key_names, strict=False)):
        return False
    is_final = entry.key_names == key_names and any(name.startswith(TRAINING_KEYS) for name in key_names)
    return not is_final or entry.charge.covers(wanted.charge.releases)


def _has_yet_to_pay(entry: Entry, key_names: tuple[str, ...]) -> bool:
    """Return whether some of the keys are new to the entry, so that what they will release may still change."""
    return len(entry.key_names) < len(key_names)


def _replacing(entry: Entry | None, wanted: Entry, name: str, contents: Contents, path: Path) -> Entry:
    """Return the wanted entry in place of any earlier plan of the same run, if it fits beside all the others."""
    others = {other: value for other, value in contents.entries.items() if other != name}
    _require_admitted([wanted], Contents(contents.terms, others), path)
    if entry is None or not entry.key_names:
        return wanted
    return replace(entry, charge=wanted.charge.with_caveats_of(entry.charge), price=wanted.price)


def _require_admitted(new: Sequence[Entry], contents: Contents, path: Path) -> None:
    entries = [*contents.entries.values(), *new]
    _require_one_grouping(entries, path)
    privacy_filter = filter_of(contents)
    if privacy_filter.admits(entry.price for entry in entries):
        return
    if len(entries) == 1 and privacy_filter.admits_alone(entries[0].charge.releases):
        return
    cost = rounded_up(privacy_filter.epsilon_of(math.hypot(*(entry.price for entry in new))))
    runs = "This run, with all its trials, needs" if len(new) == 1 else f"These {len(new)} runs together need"
    terms = contents.terms
    left = remaining(contents)
    remedy = "Lower privacy.epsilon, or run fewer." if left else "No further run can be charged to it."
    raise InputError(
        f"{runs} ε = {cost}, and the ledger {path} has ε = {rounded_down(left)} left of {terms.epsilon:g}, at "
        f"δ = {terms.delta:g}. {remedy}"
    )


def _require_one_grouping(entries: Sequence[Entry], path: Path) -> None:
    """Raise an error if the runs mean different sets of records by a person or an agent, since those do not compose."""
    first = entries[0].charge
    for entry in entries:
        if entry.charge.grouping != first.grouping:
            raise InputError(
                f"The ledger {path} protects each {first.unit} of {first.grouping}, and a run for "
                f"{entry.charge.grouping} protects other sets of records. Group the records in the same way."
            )
