"""Schemas made from a table's names and the settings alone, whose numbers and categories are still to be filled in."""

from dataclasses import replace

from dptorch.data.schema import Column, Schema, Target
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.computed_columns import with_computed_columns
from dptorch.data.tables.formats.libsvm import SparseTable
from dptorch.data.tables.model_settings import with_the_formula
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.sources import Source, read_source
from dptorch.data.tables.table import ReadOptions, Table, fold, is_unnamed
from dptorch.data.tables.targets import target_name
from dptorch.errors import InputError

_FIRST_ROW_IS_A_HEADER = (
    "the file's first row, whose cells are published as the columns' names, is a header and no record "
    "(data.header=true settles that)"
)
_NO_HEADER = "no record could have been taken for a header, which the file lacks (data.header=false settles that)"


def outline_of(table: Table, plan: Plan) -> Schema:
    """Return a template of the table's schema: its numbers are unscaled, and it lists no categories."""
    plan = with_the_formula(plan, table)
    target = target_name(with_computed_columns(table, {"data.target": plan.target}), plan)
    names, categorical = plan.feature_columns(table, target)
    categorical |= table.declared_categories
    columns = [Column(name, "category" if name in categorical else "number") for name in names]
    classes = list(plan.positive)
    if not classes and plan.task != "regression":
        classes = ["0", "1"]
    return Schema(
        columns,
        Target(target, classes, list(plan.positive)),
        layout=table.names,
        decimal=table.decimal or ".",
        encoding=table.encoding,
        delimiter=table.delimiter,
        source="template",
        missing=list(plan.missing),
        matching="exact",
        row_names=table.has_row_names,
        formula=plan.formula,
        offset=plan.offset,
    )


def private_outline(source: Source, options: ReadOptions, plan: Plan) -> tuple[Schema, ReadOptions, list[str]]:
    """Return the template that data.schema=private fills in under DP, options that guess nothing more, and assumptions.

    Categorical columns are hashed, since the names of their categories would come from the records.
    """
    options = replace(options, decimal=options.decimal or ".")
    table = read_source(source, replace(options, keeps_filler=True), plan.limits)
    if isinstance(table, SparseTable):
        raise InputError("A LIBSVM file needs no schema. Give data.features, and leave data.schema out.")
    if table.has_row_names:
        raise InputError(
            f"The first column of {table.source} seems to have no heading, and a private run may not guess that from "
            "the records. Give it one and name it in data.drop, or write a schema with dptorch schema."
        )
    template = outline_of(table, plan)
    columns = template.columns
    if table.has_header:
        columns = [column for column in columns if not is_unnamed(column.name)]
    is_file = isinstance(source, str)
    if is_file and options.header is None and not _is_header_likely(table, columns, options):
        raise InputError(f"The first row of {table.source} could be a header or a record. Set data.header.")

    outline = replace(
        template,
        columns=list(map(_hashed_if_categorical, columns)),
        layout=[] if table.has_header else table.names,
        decimal=str(options.decimal),
        encoding="utf-8",
        delimiter=",",
        source="private",
    )
    if not table.has_header:
        options = replace(options, header=False, delimiter=table.delimiter)
    is_settled = not table.header_was_guessed or _has_a_given_name(table, options)
    return outline, options, [] if is_settled else [_FIRST_ROW_IS_A_HEADER if table.has_header else _NO_HEADER]


def _has_a_given_name(table: Table, options: ReadOptions) -> bool:
    """Return whether a key names one of the headings, which no record then has a say in."""
    given_names = {fold(name) for name in options.known if not looks_numeric(name)}
    return table.has_header and any(fold(name) in given_names for name in table.names if not is_unnamed(name))


def _is_header_likely(table: Table, columns: list[Column], options: ReadOptions) -> bool:
    """Return whether there is good evidence that the table has a header, or has none.

    A name that the user gave speaks for a header, and so does text above several numeric columns. A numeric column
    speaks against one, since it would refuse a heading as a cell.
    """
    numeric = [column.name for column in columns if column.type == "number"]
    if not table.has_header:
        return bool(numeric)
    return _has_a_given_name(table, options) or (len(numeric) > 1 and not any(map(looks_numeric, numeric)))


def _hashed_if_categorical(column: Column) -> Column:
    """Return a categorical column as a hashed one. It has one bucket as a placeholder, so that it can be encoded."""
    return Column(column.name, "hashed", categories=["0"]) if column.type == "category" else column
