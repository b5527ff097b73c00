"""The reader of pandas and Polars frames and Arrow tables. It imports neither pandas nor Polars."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from dptorch._utils.limits import Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.alignment import aligned, find_columns
from dptorch.data.tables.column_names import column_names
from dptorch.data.tables.formats.frame_cells import Cells, Converted, NestedCell, Use, convert_column
from dptorch.data.tables.formats.typed import PANDAS_INDEX, check_size, declared_levels
from dptorch.data.tables.frames import Frame
from dptorch.data.tables.person_column import id_column, position_of_the_id
from dptorch.data.tables.table import ReadOptions, Table, are_placeholders
from dptorch.errors import InputError

_ARROW_REFUSALS = (pa.ArrowException, TypeError, ValueError, OverflowError)


def read_frame(frame: Frame, options: ReadOptions, limits: Limits) -> Table:
    """Return the frame's columns as a table. Its index is left out, and the frame itself is not changed."""
    content = frame.content
    if hasattr(type(content), "collect"):  # a lazy frame; one row more than the limit is enough to refuse it
        content = content.head(limits.rows + 1).collect()
    row_count, width = content.shape
    check_size(row_count, width, frame.name, limits)

    header, columns = _header_and_columns(content)
    if not columns:
        raise InputError(f"There are no columns in {frame.name}. Check how it was made.")
    if not row_count and not options.may_be_empty:
        raise InputError(f"There are no rows in {frame.name}. Check how it was made.")
    table = _named_table(frame.name, header, len(columns), row_count)
    table.decimal = options.decimal
    dtypes = zip(table.names, getattr(content, "dtypes", ()), strict=False)
    table.coded_columns = frozenset(name for name, dtype in dtypes if str(dtype) == "category")
    table.level_codes = _level_codes(content, table.names, columns)

    schema = options.fixed_by or options.like
    uses = _uses(table, schema) if schema else {}
    dropped = _dropped_positions(table, options)
    id_position = position_of_the_id(table, options)
    for position, cells in enumerate(columns):
        if position == id_position:
            table.columns.append(id_column(cells))
            continue
        is_needed = position in uses if schema else position not in dropped
        use = uses.get(position, Use.UNKNOWN)
        converted = _convert(table, position, cells, use, is_needed, options)
        table.columns.append(converted.column)
        if converted.is_rounded:
            table.rounded_columns |= {table.names[position]}
        if use is Use.TEXT:
            table.require_exact_categories(position)
    return table


def _header_and_columns(content: Any) -> tuple[list[list[str]], list[Cells]]:
    """Return the rows of the header, of which a MultiIndex has several and an unnamed frame none, and the columns."""
    if isinstance(content, pa.Table | pa.RecordBatch):
        kept = [position for position, name in enumerate(content.schema.names) if not name.startswith(PANDAS_INDEX)]
        content = content.select(kept)
        return [content.schema.names], list(map(_in_one_piece, content.columns))
    if hasattr(type(content), "get_columns"):  # Polars
        return [content.columns], [_polars_cells(series) for series in content.get_columns()]
    labels = content.columns
    columns = [_pandas_cells(series) for _, series in content.items()]
    if labels.dtype.kind in "iu" and list(labels) == list(range(len(labels))):
        return [], columns
    return [list(map(str, labels.get_level_values(level))) for level in range(labels.nlevels)], columns


def _level_codes(content: Any, names: list[str], columns: list[Cells]) -> dict[str, dict[str, float]]:
    """Return the positions of the levels of each factor that is ordered, or whose levels someone has rearranged."""
    codes = {name: declared_levels(cells) for name, cells in zip(names, columns, strict=True)}
    for name, dtype in zip(names, getattr(content, "dtypes", ()), strict=False):
        levels = getattr(dtype, "categories", None)
        if str(dtype) == "category" and levels is not None and (dtype.ordered or not levels.is_monotonic_increasing):
            codes[name] = {str(level): position for position, level in enumerate(levels)}
    return {name: own for name, own in codes.items() if own}


def _in_one_piece(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _polars_cells(series: Any) -> Cells:
    if str(series.dtype) in ("Object", "Int128", "UInt128"):  # Arrow has no such types
        return series.to_list()
    return _in_one_piece(series.to_arrow())


def _pandas_cells(series: Any) -> Cells:
    """Return a series as an Arrow array if its dtype says what its cells are, and otherwise as Python objects.

    Arrow must not infer the type of an object column, as it would convert some cells to fit the others.
    """
    if series.dtype.kind in "biufmMU" or series.dtype.name in ("str", "string"):
        with suppress(*_ARROW_REFUSALS):
            return _in_one_piece(pa.array(series, from_pandas=True))
    if series.dtype.name == "category":  # by its codes, since converting it whole turns integers into floats
        categories = [*series.cat.categories.astype(object), None]
        objects = np.fromiter(categories, dtype=object)[series.cat.codes.to_numpy()]
    else:
        objects = series.to_numpy(dtype=object, copy=True)
        objects[series.isna().to_numpy(dtype=bool)] = None
    if set(map(type, objects)) <= {str, type(None)}:
        with suppress(*_ARROW_REFUSALS):
            return pa.array(objects, pa.large_string())
    return objects.tolist()


def _named_table(source: str, header: list[list[str]], width: int, row_count: int) -> Table:
    """Return a table that has no cells yet, whose columns are named as they would be under that header in a file."""
    notes: list[str] = []
    names = column_names(list(enumerate(header, 1)), width, notes)
    if len(set(names)) < width:
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Several columns of {source} would be called {repeated!r}. Give each a name of its own.")
    return Table(source, names, [], np.arange(1, row_count + 1), has_header=not are_placeholders(names), notes=notes)


def _uses(table: Table, schema: Schema) -> dict[int, Use]:
    """Return, by position, what the schema takes each of its columns for. One that is absent is reported later."""
    by_name = {column.name: Use.NUMBER if column.type == "number" else Use.TEXT for column in schema.columns}
    by_name[schema.target.name] = Use.NUMBER  # a label that is a number matches its class in any spelling
    renamed = aligned(table, schema.layout, schema.target.name)
    return {position: by_name[name] for name, position in find_columns(renamed, by_name).items()}


def _dropped_positions(table: Table, options: ReadOptions) -> set[int]:
    """Return the positions of the columns that the user leaves out."""
    positions = set()
    for name in options.dropped:
        with suppress(InputError):  # a test table or a site's table may lack the column
            positions.add(table.find(name, "data.drop"))
    return positions


def _convert(table: Table, position: int, cells: Cells, use: Use, is_needed: bool, options: ReadOptions) -> Converted:
    """Convert a column. If that fails and the column is not needed, all its cells count as missing."""
    column = f"Column {table.names[position]!r} of {table.source}"
    try:
        return convert_column(cells, use, options.missing, options.decimal)
    except NestedCell:
        problem = f"{column} holds lists or structs. Spread it over columns of single values"
    except _ARROW_REFUSALS as error:
        problem = f"{column} cannot be read ({str(error)[:200]}). Convert it to numbers or text"
    if is_needed:
        remedy = "name it in data.drop" if use is Use.UNKNOWN else "remove it from the schema"
        raise InputError(f"{problem}, or {remedy}.")
    return Converted(pa.nulls(len(table), pa.float64()))
