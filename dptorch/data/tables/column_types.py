"""What each column is taken for, and why. Where the evidence is weak, it stops and names the key that settles it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dptorch.data.schema import Column
from dptorch.data.tables.cells.categories import first_alike, grouped, spellings
from dptorch.data.tables.cells.dates import is_day_first, looks_like_a_date, read_dates
from dptorch.data.tables.cells.labels import distinct, in_order
from dptorch.data.tables.cells.numbers import looks_numeric, parse_numbers, read_numbers, without_unit
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table, fold
from dptorch.errors import InputError, listed

_REMEDY = "Correct it, or name the text in data.missing, or the column in data.categorical or data.drop."
_QUANTITY = re.compile(r"(?P<bound>[<>≤≥~]=? ?)?[+-]?\d[\d.,]*(?P<gap> ?)(?P<unit>(?:[^\W\d_]|°)[^\s\d]{0,11}[23]?)?")
_IDENTIFIER = re.compile(
    r"(^|[ .])(id|uid|uuid|pid|key|index|idx|row|rownames|order|no|nr|number|num|mrn|obs)$|^id[ .]"
)
_POSTCODE = re.compile(r"(^|[ .])(zip|zip ?code|post ?code|postal( code)?|plz|fips|phone)($|[ .\d])")
_ROW_NUMBER = ("id", "idx", "index", "row", "rownames", "row id", "obs", "#")
_MANY = 10  # different numbers, past which a column is a measurement

Places = list[tuple[Table, int]]


@dataclass(frozen=True)
class Decision:
    """``doubt`` says what else the column may be. One that is ``unusable`` stops the run."""

    column: Column
    why: str
    doubt: str = ""
    unusable: bool = False
    merged: str = ""
    alike: str = ""


def decide_columns(
    tables: Sequence[Table], names: list[str], categorical: set[str], plan: Plan, notes: list[str]
) -> list[Decision]:
    decisions = [
        _decide([(t, t.find(name, "data.drop")) for t in tables], name, name in categorical, plan) for name in names
    ]
    doubtful = [decision for decision in decisions if decision.doubt]
    doubts = listed([f"{d.column.name[:22]} ({d.doubt})" for d in doubtful], 30)
    drop = ",".join([*plan.drop, *(decision.column.name for decision in doubtful)])
    if any(decision.unusable for decision in decisions):
        raise InputError(
            f"These columns do not look like features: {doubts}. Each value of a text would become a feature. "
            f"Leave them out with data.drop=[{drop}], or name them in data.categorical, within "
            f"limits.categories={plan.limits.categories}."
        )
    if doubtful:
        notes.append(
            f"Warning: taken as numbers: {doubts}. Leave them out with data.drop=[{drop}], or name them in "
            "data.categorical."
        )
    notes += _remarks(decisions)
    return decisions


def _remarks(decisions: list[Decision]) -> list[str]:
    kinds = {
        "dates, as days": [d.column.name for d in decisions if d.column.type == "date"],
        "numbers with a unit": [f"{d.column.name} ({d.column.unit})" for d in decisions if d.column.unit],
        "merged spellings": [f"{d.column.name} ({d.merged})" for d in decisions if d.merged],
        "Warning: kept apart, though alike": [f"{d.column.name} ({d.alike})" for d in decisions if d.alike],
    }
    return [f"{kind}: {listed(found, 30)}" for kind, found in kinds.items() if found]


def numbers_the_rows(table: Table, name: str) -> bool:
    """Such a column leaks the target wherever the rows are sorted by it."""
    if fold(name) not in _ROW_NUMBER or len(table) < _MANY:
        return False
    values = parse_numbers(table, table.names.index(name), ".")[0]
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _decide(places: Places, name: str, is_named: bool, plan: Plan) -> Decision:
    if is_named or any(name in table.declared_categories for table, _ in places):
        return _categories(
            places, name, "data.categorical names it" if is_named else "the file declares it", plan, True
        )
    parsed = [parse_numbers(table, column) for table, column in places]
    values = np.concatenate([numbers[np.isfinite(numbers)] for numbers, _ in parsed])
    wrong = sum(len(rows) for _, rows in parsed)
    if wrong and not plan.rules.earlier and (found := _of_text(places, name, values, plan)):
        return found
    if wrong > len(values):
        return _categories(places, name, "most cells are not numbers", plan, False)
    for table, column in places if wrong else ():
        read_numbers(table, column, _REMEDY)
    return Decision(
        number_column(name, values, plan.standard is not False), "every cell is a number", _doubt(places, name, values)
    )


def _of_text(places: Places, name: str, values: np.ndarray, plan: Plan) -> Decision | None:
    """Dates, or numbers with a unit. Numbers among a few other texts are refused."""
    cells = {cell for table, column in places for cell in spellings(table, column)[0]}
    if sum(map(looks_like_a_date, cells)) > 0.8 * len(cells):
        return _dates(places, name, cells, plan)
    texts = sorted(cell for cell in cells if not looks_numeric(cell) or looks_like_a_date(cell))
    quantities = [match for cell in texts if (match := _QUANTITY.fullmatch(cell))]
    units, numbers = {(match["unit"] or "").casefold() for match in quantities}, len(np.unique(values))
    is_measured = len(quantities) + numbers > _MANY
    has_one_unit = len(quantities) == len(texts) and len(units) == 1 and not any(m["bound"] for m in quantities)
    unit = quantities[0]["unit"] if has_one_unit else None
    if unit and (is_measured or len(unit) > 1 and not numbers):
        found = np.concatenate([read_numbers(without_unit(t, column, unit), column, _REMEDY) for t, column in places])
        plain = number_column(name, found[~np.isnan(found)], plan.standard is not False)
        return Decision(replace(plain, unit=unit), f"the cells are numbers in {unit}")
    filled = sum(len(table) - table.columns[column].null_count for table, column in places)
    if is_measured and len(texts) - len(quantities) <= 3 and len(units) <= 4 and len(values) < filled / 2:
        raise InputError(
            f"Column {name!r} holds numbers, but also {listed(texts, 4)}. Bring them to one unit, name gaps in "
            "data.missing, or name the column in data.categorical or data.drop."
        )
    return None


def _dates(places: Places, name: str, cells: set[str], plan: Plan) -> Decision:
    day_first = is_day_first(cells, f"Column {name!r}", plan.day_first)
    days = np.concatenate([read_dates(table, column, day_first) for table, column in places])
    plain = number_column(name, days[~np.isnan(days)], plan.standard is not False)
    return Decision(replace(plain, type="date", day_first=day_first), "the cells are dates")


def _categories(places: Places, name: str, why: str, plan: Plan, is_certain: bool) -> Decision:
    for table, position in places:
        table.require_exact_categories(position)
    if plan.rules.earlier:
        groups = [[cell] for cell in {cell for table, column in places for cell in distinct(table, column)[0]}]
    else:
        groups = grouped(places)
    rows = sum(len(table) for table, _ in places)
    is_mostly_unique = len(groups) > max(0.9 * rows, 50 if plan.rules.earlier else 20) and not is_certain
    column = Column(name, "category", categories=in_order([group[0] for group in groups]))
    if len(groups) > plan.limits.categories or is_mostly_unique:
        return Decision(column, why, f"{len(groups):,} values", unusable=True)
    merged = next(("=".join(group[:2]) for group in groups if len(group) > 1), "")
    return Decision(column, why, merged=merged, alike=" and ".join(first_alike(column.categories)))


def _doubt(places: Places, name: str, values: np.ndarray) -> str:
    if len(values) < _MANY or (values != values.round()).any():
        return ""
    words, count = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)), len(np.unique(values))
    table, column = places[0]
    is_padded = pa.types.is_string(table.columns[column].type) and any(
        re.fullmatch(r"0\d{3,}", c) for c in spellings(table, column)[0]
    )
    if _POSTCODE.search(words) or is_padded:
        return "a code?"
    is_counting = count == len(values) and np.ptp(values) < 1.5 * count and bool((np.diff(values) > 0).all())
    return (
        "an identifier?"
        if is_counting or (_IDENTIFIER.search(words) and (count > len(values) / 2 or words.endswith("id")))
        else ""
    )


def number_column(name: str, values: np.ndarray, standard: bool) -> Column:
    with np.errstate(over="ignore", invalid="ignore"):
        mean, deviation = (float(values.mean()), float(values.std())) if len(values) else (0.0, 0.0)
    if not np.isfinite([mean, deviation]).all():
        raise InputError(f"Column {name!r} holds numbers too large to square. Correct them, or give data.schema.")
    if not standard:
        return Column(name, fill=mean)
    return Column(name, fill=mean, center=mean, scale=deviation if deviation > 1e-14 * abs(mean) else 1.0)
