"""What the user is told about how the tables were encoded."""

from dptorch.data.dataset import Dataset
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import locate
from dptorch.data.tables.computed_columns import source_columns
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table, fold
from dptorch.errors import listed


def describe_columns(schema: Schema, table: Table, plan: Plan, reasons: dict[str, str]) -> list[tuple[str, str, str]]:
    """Return each column's name, what it was taken for, and why. ``reasons`` is empty if the schema was given."""
    roles = {fold(column.name): column.type for column in schema.columns}
    roles[fold(schema.target.name)] = "target"
    roles |= {fold(text): role for role, text in (("weights", plan.weights), ("offset", plan.offset)) if text}
    default_reason = "the keys" if reasons else "the schema"
    return [(name, roles.get(fold(name), "left out"), reasons.get(name, default_reason)) for name in table.names]


def describe_dataset(schema: Schema, table: Table, plan: Plan, dataset: Dataset) -> list[str]:
    """Return notes on the target, the numbers of features and rows, the categories, and the unused columns."""
    target = schema.target
    meaning = "a number"
    if target.classes:
        codes = [f"{label} → {code}" for code, label in enumerate(target.labels)]
        meaning = f"classes {listed(codes, 10)}"
    categorical = [column for column in schema.columns if not column.is_numeric]
    is_scaled = any(column.scale != 1 or column.center for column in schema.columns)
    test_count = len(dataset.test[1]) if dataset.test else 0
    notes = [
        f"target {target.name!r} ({meaning}); "
        f"{len(schema.columns) - len(categorical):,} numeric columns, {'scaled' if is_scaled else 'unscaled'}; "
        f"{len(schema.features):,} features; {len(dataset):,} rows to train and {test_count:,} to test"
    ]
    if categorical:
        sizes = [f"{column.name} ({len(column.categories)})" for column in categorical]
        notes.append(f"categories: {listed(sizes, 30)}")
    used = set(locate(table, [target.name] if schema.is_for_libsvm else schema.names))
    for role, text in (("weights", plan.weights), ("offset", plan.offset)):
        if text is not None:
            notes.append(f"{role}: {text}")
            used.update(locate(table, source_columns(table, text, f"data.{role}")))
    unused = [name for position, name in enumerate(table.own_names) if position not in used]
    if unused:
        notes.append(f"not used as features: {listed(unused, 30)}")
    return notes
