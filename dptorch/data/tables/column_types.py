"""What each column is taken for, and why. Where the evidence is weak, the run stops and names the key to set."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dptorch.data.schema import Column
from dptorch.data.tables.cells.categories import first_alike, grouped_spellings, spellings
from dptorch.data.tables.cells.dates import is_day_first, looks_like_a_date, read_dates
from dptorch.data.tables.cells.labels import in_order
from dptorch.data.tables.cells.numbers import looks_numeric, parse_numbers, read_numbers, without_unit
from dptorch.data.tables.identifiers import doubt_about_numbers
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Places, Table
from dptorch.errors import InputError, listed

_REMEDY = "Correct it, or name the text in data.missing, or the column in data.categorical or data.drop."
_QUANTITY = re.compile(r"(?P<bound>[<>≤≥~]=? ?)?[+-]?\d[\d.,]* ?(?P<unit>(?:[^\W\d_]|°)[^\s\d]{0,11}[23]?)?")
"""A number with a bound or a unit, such as <5 or 3.5 mg."""

_SHARE_OF_DATES = 0.8  # of the different cells, beyond which the rest are mistakes in a column of dates
_SHARE_OF_UNIQUE_CELLS = 0.9  # of the rows, beyond which a column of text holds names or free text
_MOST_LEVELS = 10  # different numbers, beyond which a column is a measurement
_MOST_STRAY_TEXTS = 3  # a measurement with more different words, or more units, is taken for categories
_MOST_STRAY_UNITS = 4
_ROUNDING_ERROR = 1e-14  # relative to the mean; a smaller standard deviation is that of a constant


@dataclass(frozen=True)
class Decision:
    """A decision holds a column's encoding, with what the user should be told about it.

    Attributes:
        column: The column's entry in the schema.
        reason: Why it has that type.
        doubt: What else it may be, if anything.
        is_unusable: The doubt is so strong that it stops the run.
        merged: Two spellings that were taken for one category, as an example.
        alike: Two categories that were kept apart though they look alike, as an example.
        gaps: The few texts among the categories of a column that otherwise holds numbers.
    """

    column: Column
    reason: str
    doubt: str = ""
    is_unusable: bool = False
    merged: str = ""
    alike: str = ""
    gaps: tuple[str, ...] = ()


def decide_columns(
    tables: Sequence[Table], names: list[str], categorical: set[str], plan: Plan, notes: list[str]
) -> list[Decision]:
    """Return a decision for each named column. All doubtful ones are reported at once, so that one key settles them."""
    decisions = []
    for name in names:
        places = [(table, table.find(name, "data.drop")) for table in tables]
        decisions.append(_decide(places, name, name in categorical, plan))
    doubtful = [decision for decision in decisions if decision.doubt]
    doubts = listed([f"{decision.column.name[:22]} ({decision.doubt})" for decision in doubtful], 30)
    drop = ",".join([*plan.drop, *(decision.column.name for decision in doubtful)])
    if any(decision.is_unusable for decision in decisions):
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
    """Return a note for each kind of decision that the user may not expect."""
    columns = [decision.column for decision in decisions]
    remarks = {
        "dates, as days": [column.name for column in columns if column.type == "date"],
        "numbers with a unit": [f"{column.name} ({column.unit})" for column in columns if column.unit],
        "merged spellings": [f"{each.column.name} ({each.merged})" for each in decisions if each.merged],
        "Warning: kept apart, though alike": [f"{each.column.name} ({each.alike})" for each in decisions if each.alike],
    }
    notes = [f"{kind}: {listed(found, 30)}" for kind, found in remarks.items() if found]
    with_gaps = [each for each in decisions if each.gaps]
    if with_gaps:
        markers = ",".join(dict.fromkeys(text for each in with_gaps for text in each.gaps))
        names = listed([each.column.name for each in with_gaps])
        notes.append(
            f"Warning: taken as categories, though they hold numbers: {names}. "
            f"If their other cells are gaps, add data.missing=[{markers[:100]}]. If not, name them in data.categorical."
        )
    return notes


def _decide(places: Places, name: str, is_called_categorical: bool, plan: Plan) -> Decision:
    """Decide whether a column holds categories, dates or numbers."""
    if is_called_categorical:
        return _as_categories(places, name, "data.categorical names it", plan, is_certain=True)
    if any(name in table.declared_categories for table, _ in places):
        return _as_categories(places, name, "the file declares it", plan, is_certain=True)

    parsed = [parse_numbers(table, column) for table, column in places]
    values = np.concatenate([numbers[np.isfinite(numbers)] for numbers, _ in parsed])
    text_count = sum(len(invalid_rows) for _, invalid_rows in parsed)
    if text_count:
        decision = _as_dates_or_quantities(places, name, values, plan) if plan.rules.finds_dates_and_units else None
        if decision:
            return decision
        if text_count > len(values):
            return _as_categories(places, name, "most cells are not numbers", plan, is_certain=False)
        for table, column in places:
            read_numbers(table, column, _REMEDY)  # which raises an error that names the first such cell
    encoding = number_column(name, values, plan.standardises_tables)
    return Decision(encoding, "every cell is a number", doubt_about_numbers(*places[0], name, values))


def _as_dates_or_quantities(places: Places, name: str, values: np.ndarray, plan: Plan) -> Decision | None:
    """Return the decision for a column of dates, or of numbers with one unit, and otherwise None.

    ``values`` are the cells that are plain numbers. A measurement with several units or a few words is refused.
    """
    cells = {cell for table, column in places for cell in spellings(table, column)[0]}
    if sum(map(looks_like_a_date, cells)) > _SHARE_OF_DATES * len(cells):
        return _as_dates(places, name, cells, plan)

    texts = sorted(cell for cell in cells if not looks_numeric(cell) or looks_like_a_date(cell))
    quantities = [match for match in map(_QUANTITY.fullmatch, texts) if match]
    units = {(match["unit"] or "").casefold() for match in quantities}
    word_count = len(texts) - len(quantities)
    is_measurement = len(quantities) + len(np.unique(values)) > _MOST_LEVELS
    if not word_count and len(units) == 1 and not any(match["bound"] for match in quantities):
        unit = quantities[0]["unit"] or ""
        is_surely_a_unit = len(unit) > 1 and not len(values)  # whereas 1a and 2a may be categories
        if unit and (is_measurement or is_surely_a_unit):
            return _as_quantities(places, name, unit, plan)

    filled = sum(len(table) - table.columns[column].null_count for table, column in places)
    has_few_strays = word_count <= _MOST_STRAY_TEXTS and len(units) <= _MOST_STRAY_UNITS
    if is_measurement and has_few_strays and len(values) < filled / 2:
        raise InputError(
            f"Column {name!r} holds numbers, but also {listed(texts, 4)}. Bring them to one unit, name gaps in "
            "data.missing, or name the column in data.categorical or data.drop."
        )
    return None


def _as_quantities(places: Places, name: str, unit: str, plan: Plan) -> Decision:
    parts = [read_numbers(without_unit(table, column, unit), column, _REMEDY) for table, column in places]
    values = np.concatenate(parts)
    encoding = number_column(name, values[~np.isnan(values)], plan.standardises_tables)
    return Decision(replace(encoding, unit=unit), f"the cells are numbers in {unit}")


def _as_dates(places: Places, name: str, cells: set[str], plan: Plan) -> Decision:
    day_first = is_day_first(sorted(cells), f"Column {name!r}", plan.day_first)
    days = np.concatenate([read_dates(table, column, day_first) for table, column in places])
    encoding = number_column(name, days[~np.isnan(days)], plan.standardises_tables)
    return Decision(replace(encoding, type="date", day_first=day_first), "the cells are dates")


def _as_categories(places: Places, name: str, reason: str, plan: Plan, is_certain: bool) -> Decision:
    """Return the decision to one-hot encode a column. Unless that ``is_certain``, mostly unique cells are refused."""
    for table, position in places:
        table.require_exact_categories(position)
    groups = plan.rules.categories(grouped_spellings(places))
    column = Column(
        name, "category", categories=in_order([group[0] for group in groups], plan.declared_order(places[0][0], name))
    )
    row_count = sum(len(table) for table, _ in places)
    is_mostly_unique = len(groups) > max(_SHARE_OF_UNIQUE_CELLS * row_count, plan.rules.most_unique_categories)
    if len(groups) > plan.limits.categories or (is_mostly_unique and not is_certain):
        return Decision(column, reason, f"{len(groups):,} values", is_unusable=True)
    merged = next(("=".join(group[:2]) for group in groups if len(group) > 1), "")
    gaps = () if is_certain else _likely_gaps(column.categories)
    return Decision(column, reason, merged=merged, alike=" and ".join(first_alike(column.categories)), gaps=gaps)


def _likely_gaps(categories: list[str]) -> tuple[str, ...]:
    """Return the texts among categories of which the others are numbers, if the texts are few."""
    texts = tuple(category for category in categories if not looks_numeric(category))
    has_numbers = len(categories) - len(texts) >= max(len(texts), 2)
    return texts if has_numbers and len(texts) <= _MOST_STRAY_TEXTS else ()


def number_column(name: str, values: np.ndarray, standardise: bool) -> Column:
    """Return the encoding of a numeric column: mean imputation and, if asked for, standardisation."""
    mean = standard_deviation = 0.0
    if len(values):
        with np.errstate(over="ignore", invalid="ignore"):
            mean = float(values.mean())
            standard_deviation = float(values.std())
    if not np.isfinite([mean, standard_deviation]).all():
        raise InputError(f"Column {name!r} holds numbers too large to square. Correct them, or give data.schema.")
    if not standardise:
        return Column(name, fill=mean)
    is_constant = standard_deviation <= _ROUNDING_ERROR * abs(mean)
    return Column(name, fill=mean, center=mean, scale=1.0 if is_constant else standard_deviation)
