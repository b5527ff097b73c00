"""What a lasting budget has spent and has left, as figures and in words."""

from collections import Counter
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from dptorch._utils.text_tables import printable, text_table
from dptorch.privacy.accounting.accountants import tight_epsilon
from dptorch.privacy.accounting.events import Event
from dptorch.privacy.accounting.privacy_filter import PrivacyFilter
from dptorch.privacy.lasting_budget.ledger_file import Contents, Entry

_DIGITS = 6
_HEADER = ("charge", "time (UTC)", "run", "ε alone", "releases", "noise", "guarantee")
_NOISES_FROM_THE_WEAKEST = ("curator", "cancelling", "independent")
_CHANGES = {"replace": "is replaced", "add_remove": "is present or absent"}
_SCOPE = (
    "The total covers what these runs' guarantees cover. It knows nothing of runs that did not name this ledger, or of "
    "choices that were made from metrics on the raw data."
)


def filter_of(contents: Contents) -> PrivacyFilter:
    return PrivacyFilter(contents.terms.epsilon, contents.terms.delta)


def spent(contents: Contents) -> float:
    """Return the tight ε of all the charged releases together, at the ledger's δ."""
    total: Counter[Event] = Counter()
    for entry in contents.entries.values():
        total.update(entry.charge.releases)
    return tight_epsilon(total, contents.terms.delta)


def remaining(contents: Contents) -> float:
    """Return the ε that one more run without sampling can take, at the ledger's δ."""
    return filter_of(contents).remaining(entry.price for entry in contents.entries.values())


def rounded_down(epsilon: float) -> str:
    """Return what is left as text that a run can ask for."""
    return _rounded(epsilon, ROUND_FLOOR)


def rounded_up(epsilon: float) -> str:
    """Return a cost as text that does not understate it."""
    return _rounded(epsilon, ROUND_CEILING)


def _rounded(value: float, rounding: str) -> str:
    return f"{float(Context(_DIGITS, rounding).create_decimal(repr(float(value)))):g}"


def describe(contents: Contents) -> str:
    """Return the budget, what is spent and left, a line for each charge, and all that the total assumes."""
    terms = contents.terms
    entries = dict(enumerate(contents.entries.values(), start=1))
    lines = [
        f"Budget: ε = {terms.epsilon:g} at δ = {terms.delta:g}, when one {terms.unit} {_CHANGES[terms.adjacency]}.",
        f"Spent: ε = {rounded_up(spent(contents))}, in {len(entries)} charge{'' if len(entries) == 1 else 's'}.",
        f"Left: a further run can take ε = {rounded_down(remaining(contents))}, or somewhat less with batches.",
    ]
    if entries:
        table = text_table(_HEADER, [_row(number, entry, terms.delta) for number, entry in entries.items()])
        lines += ["", table, "", *map(printable, _caveats(entries)), _SCOPE]
    return "\n".join(lines)


def _row(number: int, entry: Entry, delta: float) -> tuple[object, ...]:
    charge = entry.charge
    alone = rounded_up(tight_epsilon(charge.releases, delta))
    noise = f"{charge.noise}, seeded" if charge.is_seeded else charge.noise
    kind = "conditional" if charge.assumptions else "certified"
    return number, entry.time, charge.run, alone, sum(charge.releases.values()), noise, kind


def _caveats(entries: dict[int, Entry]) -> list[str]:
    """Return the adversaries, from the weakest on, and the assumptions, each with the charges that bring it in."""
    charges = {number: entry.charge for number, entry in entries.items()}
    from_the_weakest = sorted(charges, key=lambda number: _NOISES_FROM_THE_WEAKEST.index(charges[number].noise))
    adversaries = _numbers_by_text((number, charges[number].adversaries) for number in from_the_weakest)
    if len(adversaries) == 1:
        lines = [f"The total holds against {adversary}." for adversary in adversaries]
    else:
        lines = ["The total holds only against the weakest adversary, who must stay within each of these:"]
        lines += [f"  {adversary} ({_named(numbers)})" for adversary, numbers in adversaries.items()]

    assumptions = _numbers_by_text((number, charge.assumptions) for number, charge in charges.items())
    lines += [f"It holds only if {assumption} ({_named(numbers)})." for assumption, numbers in assumptions.items()]
    seeded = [number for number, charge in charges.items() if charge.is_seeded]
    if seeded:
        lines.append(
            f"It does not hold against anyone who has a seed, nor if two runs share their noise ({_named(seeded)})."
        )
    first = charges[1]
    if first.grouping:
        lines.append(f"It holds only if each {first.unit} of {first.grouping} has the same records in every run.")
    return lines


def _numbers_by_text(texts_by_number: Iterable[tuple[int, tuple[str, ...]]]) -> dict[str, list[int]]:
    numbers: dict[str, list[int]] = {}
    for number, texts in texts_by_number:
        for text in texts:
            numbers.setdefault(text, []).append(number)
    return numbers


def _named(numbers: list[int]) -> str:
    return f"charge{'' if len(numbers) == 1 else 's'} {', '.join(map(str, numbers))}"
