"""From tables, one or one for each agent, to a data set."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dptorch._utils.arrays import Matrix
from dptorch._utils.limits import Limits
from dptorch.data.dataset import Dataset, hold_out, stack
from dptorch.data.partition import require_a_record_each
from dptorch.data.schema import Schema, Target
from dptorch.data.tables.cells.labels import distinct, encode_target, in_order, infer_target
from dptorch.data.tables.cells.numbers import decimal_mark, looks_numeric
from dptorch.data.tables.column_types import decide_columns, number_column, numbers_the_rows
from dptorch.data.tables.encoding import aligned, encode_features, is_mostly_indicators, locate
from dptorch.data.tables.formats.libsvm import SparseTable, encode_sparse, infer_sparse_columns, is_libsvm, parse_libsvm
from dptorch.data.tables.frames import Frame
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.readers import parse_frame, parse_table
from dptorch.data.tables.splits import split_by_column
from dptorch.data.tables.table import ReadOptions, Table, fold
from dptorch.data.text import read_bytes
from dptorch.errors import InputError, listed

_SHARE = re.compile(r"1|0(\.\d+)?|[\d.]+e-\d+")


class NumericTarget(InputError):
    """Classes were asked for, and the target is a number."""


def read_source(path: str | Frame, options: ReadOptions, limits: Limits, key: str = "data.path") -> Table:
    if isinstance(path, Frame):
        return parse_frame(path, options, limits)
    content = read_bytes(path, limits, key)
    sparse = is_libsvm(content) if options.fixed_by is None else options.fixed_by.first_index is not None
    return parse_libsvm(content, path, limits) if sparse else parse_table(content, path, options, limits)


def bundled_table(name: str) -> Table:
    from sklearn import datasets

    bunch = datasets.load_diabetes(scaled=False) if name == "diabetes" else getattr(datasets, f"load_{name}")()
    columns = [pa.array(column, pa.float64()) for column in (*bunch.data.T, bunch.target.astype(float))]
    names, rows = [*map(str, bunch.feature_names), "target"], len(bunch.target)
    note = f"{name}: {rows:,} rows and {len(names)} columns, bundled with scikit-learn"
    return Table(name, names, columns, np.arange(1, rows + 1), notes=[note])


def encode(table: Table, schema: Schema, limits: Limits, notes: list[str], mark: str | None = None) -> Matrix:
    if isinstance(table, SparseTable):
        return encode_sparse(table, schema, limits, notes)
    return encode_features(aligned(table, schema.layout, schema.target.name), schema, limits, notes, mark)


def tabular_dataset(tables: list[Table], plan: Plan, test_table: Table | None = None) -> Dataset:
    """Scaling, fill values and categories come from the training rows alone."""
    notes = [note for table in (*tables, test_table) if table is not None for note in table.notes]
    first, schema = tables[0], plan.schema
    name = schema.target.name if schema else target_name(first, plan)
    layout = schema.layout if schema else first.names
    tables = [_labelled(aligned(table, layout, name), name, plan, notes) for table in tables]
    train, test = (
        tables,
        [] if test_table is None else [_labelled(aligned(test_table, layout, name), name, plan, notes)],
    )
    if test_table is None and (plan.test_fraction or plan.split_column):
        splits = [(table, *_split(table, plan, notes)) for table in tables]
        train, test = ([t.take(rows) for t, rows, _ in splits], [t.take(rows) for t, _, rows in splits if len(rows)])
    reasons: dict[str, str] = {}
    if schema is None:
        target = _infer_target(tables, name, plan)
        require_a_record_each(sum(map(len, train)), plan.agents)
        plan = _without_row_numbers(tables, name, plan, notes)
        schema, reasons = _infer_schema(train, target, plan, notes)
    schema = _for_task(schema, plan.task)
    if plan.apart and plan.schema is None:
        _require_plain_numbers(schema, tables)
    elif (
        plan.target is not None
        and plan.schema
        and [tables[0].find(plan.target, "data.target")] != locate(tables[0], [name])
    ):
        raise InputError(f"data.target is {plan.target!r}, and the schema's target is {name!r}. Leave data.target out.")
    mark = schema.decimal if plan.blind and plan.schema and not first.decimal else None

    def encoded(parts: list[Table], side: str = "") -> tuple[Matrix, np.ndarray]:
        own: list[str] = []
        targets = [encode_target(t, locate(t, [name])[0], schema.target, mark) for t in parts]
        features = stack([encode(table, schema, plan.limits, own, mark) for table in parts])
        notes.extend(note + side for note in own)
        return _cheapest_form(features, schema, plan.blind), np.concatenate(targets)

    dataset = Dataset(
        *encoded(train), encoded(test, " in the test rows") if test else None, schema.target.labels, schema, notes=notes
    )
    dataset.columns = _columns(schema, tables[0], reasons)
    if len(train) > 1:
        dataset.owners = np.repeat(np.arange(len(train)), list(map(len, train)))
    notes += _describe(schema, tables[0], dataset)
    if plan.partition_column is not None:
        dataset.owners = _owners_by_value(train[0], plan.partition_column, notes)
    return dataset


def target_name(table: Table, plan: Plan) -> str:
    """By default the last column, or the one before if that marks the split."""
    is_split_last = plan.split_column and table.find(plan.split_column, "data.split_column") == len(table.names) - 1
    return table.names[table.find(plan.target or (-2 if is_split_last else -1), "data.target")]


def _split(table: Table, plan: Plan, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if plan.split_column is None:
        return hold_out(len(table), plan.test_fraction, plan.seed)
    name = table.names[table.find(plan.split_column, "data.split_column")]
    if plan.schema and fold(name) in (fold(column.name) for column in plan.schema.columns):
        raise InputError(f"The schema has {name!r}, the data.split_column, as a feature. Remove it from the schema.")
    return split_by_column(table, name, notes)


def _labelled(table: Table, name: str, plan: Plan, notes: list[str]) -> Table:
    (column,) = locate(table, [name])
    present = table.columns[column].is_valid().to_numpy(zero_copy_only=False)
    if present.all():
        return table
    if not plan.skip_unlabelled or not present.any():
        raise InputError(
            f"{table.where(int(present.argmin()), column)}: the target is missing, in {(~present).sum():,} rows in "
            "all. Check data.target, fill them in, or leave them out with data.skip_unlabelled=true."
        )
    notes.append(f"{table.source}: skipped {(~present).sum():,} rows with no target: {listed(table.lines[~present])}")
    return table.take(np.flatnonzero(present))


def _infer_target(tables: list[Table], name: str, plan: Plan) -> Target:
    numeric = plan.task == "regression"
    cells = [] if numeric else [cell for t in tables for cell in distinct(t, locate(t, [name])[0])[0]]
    if plan.apart and not numeric:  # a site may lack a class, so only a fixed rule gives all the same codes
        if plan.task != "binary" or not (plan.positive or set(cells) <= {"-1", "0", "1"}):
            raise InputError("Sites must code the labels alike. Give them one data.schema, or set data.positive.")
        positive = list(plan.positive) or ["1"]
        return infer_target(name, [*cells, *positive], plan.task, positive, plan.limits)
    if plan.task == "binary" and not plan.positive and len(set(cells)) > 2 and all(map(_SHARE.fullmatch, cells)):
        raise NumericTarget(f"The target {name!r} holds shares, and not two classes. Check data.target and problem.")
    if not numeric and not plan.positive and len(set(cells)) > max(sum(map(len, tables)) / 2, 20):
        raise InputError(
            f"The target {name!r} has {len(set(cells)):,} different values, too many to be classes. Check data.target. "
            "For a number, use "
            "problem=lasso, or problem.loss=mse_loss with a network."
        )
    return infer_target(name, cells, plan.task, plan.positive, plan.limits)


def _require_plain_numbers(schema: Schema, tables: list[Table]) -> None:
    for column in schema.columns if schema.first_index is None else ():
        if column.type != "number" or any(t.columns[locate(t, [column.name])[0]].null_count for t in tables):
            raise InputError(
                f"Column {column.name!r} has categories or missing cells, which each site would encode in its own "
                "way. Give all sites one data.schema."
            )


def _for_task(schema: Schema, task: str) -> Schema:
    """Classes that are numbers, such as 0 and 1, serve a regression too."""
    target, count = schema.target, len(schema.target.labels)
    if task == "regression" and count and not target.positive and all(map(looks_numeric, target.classes)):
        return replace(schema, target=replace(target, classes=[]))
    if not {"regression": count == 0, "binary": count == 2, "multiclass": count >= 2}[task]:
        raise (InputError if count else NumericTarget)(
            f"The schema gives the target {count} classes, which does not fit a {task} problem. Change the "
            "problem, or the target's classes and positive labels in the schema."
        )
    return schema


def _without_row_numbers(tables: list[Table], target: str, plan: Plan, notes: list[str]) -> Plan:
    table, named = tables[0], {fold(name or "") for name in (target, *plan.drop, *plan.categorical)}
    if plan.rules.earlier or plan.apart or len(tables) > 1 or len(table.names) < 3:
        return plan
    found = [name for name in table.names if fold(name) not in named and numbers_the_rows(table, name)]
    notes += [f"Warning: left out {name}, an identifier that only numbers the rows." for name in found]
    return replace(plan, drop=[*plan.drop, *found])


def _columns(schema: Schema, table: Table, reasons: dict[str, str]) -> list[tuple[str, str, str]]:
    """Each column's name, what it was taken for, and why."""
    kinds = {fold(column.name): column.type for column in schema.columns} | {fold(schema.target.name): "target"}
    otherwise = "the keys" if reasons else "the schema"
    return [(name, kinds.get(fold(name), "left out"), reasons.get(name, otherwise)) for name in table.names]


def _infer_schema(tables: list[Table], target: Target, plan: Plan, notes: list[str]) -> tuple[Schema, dict[str, str]]:
    """With the reason for each column's type."""
    first = tables[0]
    sparse = [table for table in tables if isinstance(table, SparseTable)]
    if 0 < len(sparse) < len(tables):
        raise InputError("Some sites' files are LIBSVM and others are tables. Use one format.")
    if sparse:
        columns, first_index = infer_sparse_columns(sparse, plan)
        if unknown := set(plan.drop) - {column.name for column in columns} or plan.categorical:
            raise InputError(f"A LIBSVM file has numbered, numeric features. Check {listed(unknown)}.")
        return Schema([c for c in columns if c.name not in plan.drop], target, first_index=first_index), {}

    def resolved(names: Sequence[str], key: str) -> set[str]:
        return {first.names[first.find(name, key)] for name in names}

    left_out = resolved(plan.drop, "data.drop") | {target.name}
    left_out |= resolved([plan.partition_column] if plan.partition_column else [], "data.partition_column")
    left_out |= resolved([plan.split_column] if plan.split_column else [], "data.split_column")
    categorical, names = (resolved(plan.categorical, "data.categorical"), [n for n in first.names if n not in left_out])
    if not names:
        raise InputError(f"{first.source} has no column beside the target. Check data.delimiter and data.drop.")
    for table in tables[1:]:
        locate(table, names)
    standard = plan.standard is not False
    decisions = decide_columns(tables, names, categorical, plan, notes)
    columns = [decision.column for decision in decisions]
    if standard and not target.classes:
        values = np.concatenate([encode_target(t, locate(t, [target.name])[0], target) for t in tables])
        units = number_column(target.name, values, standard)
        target = Target(target.name, center=units.center, scale=units.scale)
    numeric = locate(first, [column.name for column in columns if column.type == "number"])
    decimal = "," if any(decimal_mark(first, position) == "," for position in numeric[:50]) else "."
    schema = Schema(columns, target, list(first.names), decimal, encoding=first.encoding, delimiter=first.delimiter)
    if not plan.rules.earlier:
        schema = replace(schema, missing=list(plan.missing), matching="exact", row_names=first.has_row_names)
    return schema, {decision.column.name: decision.why for decision in decisions}


def _cheapest_form(features: Matrix, schema: Schema, blind: bool) -> Matrix:
    """Both forms give the same products, up to rounding."""
    cells = features.shape[0] * features.shape[1]
    if isinstance(features, np.ndarray):
        return sp.csr_array(features) if is_mostly_indicators(schema, len(features)) else features
    return features.toarray() if cells < 100_000 or (not blind and features.nnz > cells / 4) else features


def _describe(schema: Schema, table: Table, dataset: Dataset) -> list[str]:
    target, categories = schema.target, [c for c in schema.columns if not c.is_numeric]
    meaning = f"classes {listed([f'{label} → {code}' for code, label in enumerate(target.labels)], 10)}"
    scaled = "scaled" if any(column.scale != 1 or column.center for column in schema.columns) else "unscaled"
    notes = [
        f"target {target.name!r} ({meaning if target.classes else 'a number'}); "
        f"{len(schema.columns) - len(categories):,} numeric columns, {scaled}; {len(schema.features):,} features; "
        f"{len(dataset):,} rows to train and {len(dataset.test[1]) if dataset.test else 0:,} to test"
    ]
    if categories:
        notes.append(f"categories: {listed([f'{c.name} ({len(c.categories)})' for c in categories], 30)}")
    used = set(locate(table, [target.name] + [c.name for c in schema.columns if schema.first_index is None]))
    if unused := [name for position, name in enumerate(table.names) if position not in used]:
        notes.append(f"not used as features: {listed(unused, 30)}")
    return notes


def _owners_by_value(table: Table, name: str, notes: list[str]) -> np.ndarray:
    column = table.find(name, "data.partition_column")
    cells, positions = distinct(table, column)
    if (positions < 0).any():
        raise InputError(f"{table.where(int(positions.argmin()), column)} is empty, so the row has no agent. Fill it.")
    agents = {value: agent for agent, value in enumerate(in_order(list(set(cells))))}
    notes.append(f"agents, by {table.names[column]!r}: {listed(agents)}")
    return np.array([agents[cell] for cell in cells])[positions]
