"""Columns and labels that only some sites have. Either can turn a site's habits of coding into an effect."""

from collections import Counter
from collections.abc import Callable, Sequence

from dptorch.data.columns import category_key
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import find_columns, position_of
from dptorch.data.tables.cells.categories import spellings
from dptorch.data.tables.cells.labels import distinct, label_key
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table, fold
from dptorch.data.tables.table_cells import TableCells
from dptorch.errors import InputError, listed

_MOST_LABELS = 50  # of a site's target, which are compared with those of the others

_Site = tuple[str, list[str]]
"""A site's source, and the labels that it has in one column."""


def warnings_on_sites(tables: list[Table], schema: Schema, plan: Plan) -> list[str]:
    """Return a warning for each way in which the tables differ from one another, or from a given schema."""
    if schema.is_for_libsvm:
        return []
    warnings = _on_the_target(tables, schema, plan)
    if plan.schema is not None:
        warnings += [line for table in tables for line in _on_unlisted_labels(table, schema)]
    if len(tables) > 1 or plan.apart:
        warnings += [line for table in tables for line in _on_empty_columns(table, schema)]
    if len(tables) > 1 and plan.schema is None:
        warnings += _on_further_columns(tables, plan) + _on_categories(tables, schema)
    return plan.pooled(warnings)


def _unshared_labels(sites: Sequence[_Site], key: Callable[[str], str]) -> list[_Site]:
    """Return the sites that have labels which no other has, with those labels."""
    counts = Counter(each for _, labels in sites for each in set(map(key, labels)))
    own = [(source, [label for label in labels if counts[key(label)] == 1]) for source, labels in sites]
    return [(source, labels) for source, labels in own if labels]


def _on_the_target(tables: list[Table], schema: Schema, plan: Plan) -> list[str]:
    """Compare the sites' labels, if any label but the positive ones is silently taken for the negative class."""
    target = schema.target
    if not target.positive or (len(tables) == 1 and not plan.apart):
        return []
    local_sites = [
        (table.source, distinct(table, position_of(table, target.name))[0][:_MOST_LABELS]) for table in tables
    ]
    sites = plan.pooled(local_sites)
    positive = set(map(label_key, target.positive))
    by_source = dict(sites)
    warnings = []
    for source, labels in _unshared_labels(sites, label_key) if len(sites) > 1 else []:
        shares_none = len(labels) == len(by_source[source]) > 1
        if shares_none and not positive & set(map(label_key, labels)) and not plan.is_private:
            raise InputError(
                f"{source} has the labels {listed(labels)} in {target.name!r}, which no other site has, and none of "
                f"them is in data.positive=[{','.join(target.positive)}]. Recode them, or add its positive label."
            )
        if source in dict(local_sites) and not set(map(label_key, labels)) <= positive:
            warnings.append(f"Warning: only {source} has these labels in {target.name!r}: {listed(labels)}")
    for source, labels in local_sites:
        if not positive & set(map(label_key, labels)):
            warnings.append(f"Warning: {source} has no events: its labels are {listed(labels)}. Check data.positive")
    return warnings


def _on_unlisted_labels(table: Table, schema: Schema) -> list[str]:
    cells = TableCells(table, schema)
    by_column = {column.name: cells.unlisted_labels(column) for column in schema.columns if column.type == "category"}
    found = [f"{name} ({listed(labels, 3)})" for name, labels in by_column.items() if labels]
    return (
        [f"Warning: {table.source} has labels that the schema does not list: {', '.join(found[:8])}"] if found else []
    )


def _on_empty_columns(table: Table, schema: Schema) -> list[str]:
    positions = find_columns(table, [column.name for column in schema.columns])
    empty = [name for name, position in positions.items() if table.columns[position].null_count == len(table)]
    return [f"Warning: {table.source} has no value at all in: {listed(empty)}"] if empty else []


def _on_further_columns(tables: list[Table], plan: Plan) -> list[str]:
    """Name the columns that are left out because the first table, from which the schema comes, lacks them."""
    known = set(map(fold, [*tables[0].names, *plan.drop]))
    further = dict.fromkeys(name for table in tables[1:] for name in table.names if fold(name) not in known)
    if not further or plan.formula:
        return []
    return [f"Warning: {tables[0].source} lacks the columns {listed(further)}, so they are left out at every site"]


def _on_categories(tables: list[Table], schema: Schema) -> list[str]:
    found = []
    for column in schema.columns:
        if column.type == "category":
            sites = [(table.source, spellings(table, position_of(table, column.name))[0]) for table in tables]
            names_the_site = all(len(labels) == 1 for _, labels in sites)
            own = [] if names_the_site else _unshared_labels(sites, category_key)
            found += [f"{listed(labels, 3)} in {column.name!r} of {source}" for source, labels in own]
    return [f"Warning: only one site has each of these labels: {'; '.join(found[:8])}"] if found else []
