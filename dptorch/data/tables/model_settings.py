"""What the formula, the weights, the offset and the intercept mean for a plan and for a schema."""

from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from dptorch.data.formulas.expressions import Expression
from dptorch.data.formulas.parsing import Formula, parse_formula, parse_transform, with_every_column
from dptorch.data.formulas.terms import center_and_scale, made_up_cells, terms_of
from dptorch.data.schema import Column, Schema, Target, offset_entry
from dptorch.data.tables.alignment import find_columns
from dptorch.data.tables.cells.categories import spellings
from dptorch.data.tables.cells.labels import label_key
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.computed_columns import numbers_in, source_columns
from dptorch.data.tables.formats.libsvm import SparseTable
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table, fold
from dptorch.data.tables.table_cells import TableCells
from dptorch.data.tables.targets import target_name
from dptorch.errors import InputError, listed

_NO_INTERCEPT = " - 1"
_MOST_NAMES_TO_COMPARE = 5000


def with_the_formula(plan: Plan, table: Table) -> Plan:
    """Return the plan with its formula spelled out, and with the target, the offset and the intercept that it implies.

    A given schema supplies the formula and the offset where the keys name none, and keeps only the columns in use.
    """
    schema = plan.schema
    text = plan.formula or (schema.formula if schema else None)
    if text is None and plan.needs_reference_levels and not isinstance(table, SparseTable):
        text = "~ ."
    if isinstance(table, SparseTable):
        if text or plan.weights or plan.offset:
            raise InputError("A formula, weights and an offset name columns, which a LIBSVM file does not have.")
        return plan
    if text is not None:
        if not plan.intercept and not text.endswith(_NO_INTERCEPT):
            text += _NO_INTERCEPT
        # The dot stays empty until the response and the offset are known, since it leaves their columns out.
        plan = _implied_by(parse_formula(with_every_column(text, []), plan.limits), plan, table)
    plan = replace(plan, offset=plan.offset or (schema.offset if schema else None))
    if text is not None:
        plan = replace(plan, formula=with_every_column(text, _columns_of_the_dot(plan, table)))
        _require_free_columns(plan, table)
    return plan if schema is None else replace(plan, schema=_schema_for_this_run(schema, plan, table))


def _implied_by(formula: Formula, plan: Plan, table: Table) -> Plan:
    """Return the plan with the formula's response, offset and intercept, or raise an error if a key has others."""
    if formula.offset and plan.offset and formula.offset != plan.offset:
        raise InputError("The formula and data.offset both give an offset. Give one of them.")
    target = plan.target
    if formula.response is not None:
        target = formula.response.name
        sources = source_columns(table, target, "data.formula")
        if plan.target not in (None, target) and table.name_of(str(plan.target), "data.target") not in sources:
            raise InputError(f"data.target is {plan.target!r}, and the formula's response is {target!r}. Give one.")
    for name in formula.mentioned:
        if plan.schema is None or plan.formula:  # a schema's own formula may remove a column that this table lacks
            _require_a_column(table, name)
    return replace(plan, target=target, offset=plan.offset or formula.offset, intercept=formula.has_intercept)


def _require_a_column(table: Table, name: str) -> None:
    if not find_columns(table, [name]):
        similar = get_close_matches(name, table.names[:_MOST_NAMES_TO_COMPARE], 1)
        suggestion = f" (did you mean {similar[0]!r}?)" if similar else ""
        raise InputError(f"The formula names {name!r}{suggestion}, and {table.source} has: {listed(table.names, 15)}.")


def _columns_of_the_dot(plan: Plan, table: Table) -> list[str]:
    """Return the columns that a formula's dot stands for."""
    target = plan.target or (plan.schema.target.name if plan.schema else target_name(table, plan))
    if plan.schema is None:
        taken = source_columns(table, target, "data.target")
        return [name for name in plan.other_columns(table, None) if name not in taken]
    return [column.name for column in _free_columns(plan.schema, plan, table, target)]


def _free_columns(schema: Schema, plan: Plan, table: Table, target: str | None) -> list[Column]:
    """Return the schema's columns that are not the target, the weights or the offset, and go into none of them."""
    uses = {"data.target": target, **plan.extras}
    taken = {fold(name) for key, text in uses.items() if text for name in source_columns(table, text, key)}
    return [column for column in schema.columns if fold(column.name) not in taken]


def _require_free_columns(plan: Plan, table: Table) -> None:
    """Raise an error if the formula has no term, or reads a column that a key leaves out."""
    formula = parse_formula(str(plan.formula), plan.limits)
    if not formula.terms:
        raise InputError("The formula has no term beside the intercept. Name a column after the tilde.")
    as_categories = {factor.name for factor in formula.factors if factor.is_categorical}
    for factor in formula.factors:
        position = find_columns(table, [factor.name]).get(factor.name)
        is_both = factor.name in as_categories and not factor.is_categorical
        if is_both and position is not None and all(map(looks_numeric, spellings(table, position)[0])):
            raise InputError(f"The formula has {factor.name} both as categories and as a number. Choose one.")
    used = set(map(fold, formula.columns))
    left_out = [*plan.drop, plan.split_column, plan.target or (None if plan.schema else target_name(table, plan))]
    both = [name for name in left_out if name is not None and fold(name) in used]
    if both:
        raise InputError(
            f"The formula has {listed(both)} as a feature, which is also the target, data.id, data.split_column or in "
            "data.drop. Give each column one use."
        )


def _schema_for_this_run(schema: Schema, plan: Plan, table: Table) -> Schema:
    """Return a given schema with the plan's formula and offset, and without the columns that are no features now."""
    if plan.offset is not None and offset_entry(plan.offset) not in schema.scaling:
        schema = _with_a_typical_offset(schema, plan, table)
    if plan.formula is None:
        if not (plan.weights or plan.offset):
            return schema
        return replace(schema, columns=_free_columns(schema, plan, table, None), offset=plan.offset)
    formula = parse_formula(plan.formula, plan.limits)
    target = _response(schema, formula)
    used = {column.name for term in terms_of(formula, schema.columns) for column in term.columns}
    columns = [column for column in schema.columns if column.name in used]
    return replace(schema, columns=columns, target=target, formula=plan.formula, offset=plan.offset)


def _with_a_typical_offset(schema: Schema, plan: Plan, table: Table) -> Schema:
    """Return the schema with the offset's centre, if that follows from the scaling of its columns."""
    assert plan.offset is not None
    known = {fold(column.name): column for column in schema.columns if column.is_numeric}
    if not all(fold(name) in known for name in source_columns(table, plan.offset, "data.offset")):
        return schema
    cells = made_up_cells(list(known.values()))
    expression = Expression(plan.offset) if fold(plan.offset) in known else parse_transform(plan.offset)
    offsets = expression.values(lambda name: cells(known[fold(name)]))
    return replace(schema, scaling=_with_the_offset(schema, offsets, plan))


def _with_the_offset(schema: Schema, offsets: np.ndarray, plan: Plan) -> dict[str, list[float]]:
    """Return the schema's scaling with that of these offsets, which guides a private run's start."""
    return schema.scaling | {offset_entry(str(plan.offset)): list(center_and_scale(offsets))}


def _response(schema: Schema, formula: Formula) -> Target:
    """Return the schema's target, or a numeric one for a response that is computed from the schema's numbers."""
    target = schema.target
    response = formula.response
    if response is None or fold(response.name) == fold(target.name):
        return target
    if response.expression.is_a_comparison:
        return Target(response.name, ["0", "1"], center=0.5, scale=0.5)
    known = {fold(column.name): column for column in schema.columns if column.is_numeric}
    known[fold(target.name)] = Column(target.name, center=target.center, scale=target.scale)
    if response.expression.reads_labels or not all(fold(name) in known for name in response.expression.columns):
        raise InputError(
            f"The formula's response is {response.name!r}, and the schema's target is {target.name!r}. Make the schema "
            "with this formula."
        )
    cells = made_up_cells(list(known.values()))
    values = np.asarray(response.expression.values(lambda name: cells(known[fold(name)])))
    center, scale = center_and_scale(values)
    return Target(response.name, center=center, scale=scale)


def with_the_reference_class(schema: Schema) -> Schema:
    """Return the schema with that class first which the formula's response names as its reference."""
    formula = schema.parsed_formula()
    if formula is None or formula.response is None or formula.response.reference is None:
        return schema
    target = schema.target
    reference = formula.response.reference
    first = [label for label in target.classes if label_key(label) == label_key(reference)]
    if not first or target.positive:
        raise InputError(
            f"The response's reference {reference[:40]!r} must be one of its classes ({listed(target.classes)}), with "
            "no data.positive beside it."
        )
    return replace(schema, target=replace(target, classes=[*first, *(c for c in target.classes if c not in first)]))


def with_measured_scaling(schema: Schema, tables: list[Table], plan: Plan) -> Schema:
    """Return an inferred schema with the plan's formula and offset, and with the scaling of each term on these rows."""
    schema = replace(schema, formula=plan.formula, offset=plan.offset)
    if plan.offset is not None and plan.standardises_tables:
        offsets = np.concatenate([numbers_in(table, plan.offset, "data.offset", None) for table in tables])
        schema.scaling = _with_the_offset(schema, offsets, plan)
    terms = schema.terms(plan.limits)
    if terms is None or not plan.standardises_tables:
        return schema
    by_table = [TableCells(table, schema) for table in tables]

    def cells(column: Column) -> np.ndarray:
        return np.concatenate([own(column) for own in by_table])

    rows = sum(map(len, tables))
    measured = [term for term in terms if term.has_numbers and term.plain_column is None]
    return replace(schema, scaling=schema.scaling | {term.name: list(term.scaling(cells, rows)) for term in measured})


def without_centring(schema: Schema, plan: Plan) -> Schema:
    """Return the schema for a model with no intercept. With a budget, the scales grow to keep the rows' norms."""

    def scale_of(center: float, scale: float) -> float:
        return float(np.hypot(center, scale)) if plan.is_private else scale

    terms = [term for term in schema.terms(plan.limits) or [] if term.has_numbers]
    return replace(
        schema,
        columns=[replace(column, center=0.0, scale=scale_of(column.center, column.scale)) for column in schema.columns],
        scaling={term.name: [0.0, scale_of(*schema.scaling_of(term))] for term in terms},
    )
