"""The readers of files that state their columns' types: Parquet, Feather, NumPy, Stata, SPSS and SAS."""

import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch._utils.importing import optional
from dptorch._utils.limits import Limits
from dptorch.data.schema import Schema
from dptorch.data.tables.arrow_columns import text_column
from dptorch.data.tables.cells.labels import canonical
from dptorch.data.tables.person_column import id_column, position_of_the_id
from dptorch.data.tables.table import ReadOptions, Table, are_placeholders, fold
from dptorch.errors import InputError, listed

PANDAS_INDEX = "__index_level_"
"""How the names begin under which Arrow stores the unnamed index of a pandas frame."""

_Columns = dict[str, Any]  # by name, anything that Arrow can make an array of
_PYREADSTAT_FORMATS = {"Stata": "dta", "SPSS": "sav", "SAS": "sas7bdat", "SAS transport": "xport"}
_NAMES_OF_TARGETS = ("y", "target", "targets", "label", "labels")


def read_typed(kind: str, content: bytes, source: str, limits: Limits, options: ReadOptions) -> Table:
    """Return the table in a file of this ``kind``. A schema decides whether value labels replace their codes."""
    schema = options.fixed_by or options.like
    readers: dict[str, Callable[[bytes, str, Limits], _Columns]] = {
        "Parquet": _read_parquet,
        "Feather": _read_feather,
        "npy": _read_npy,
        "npz": _read_npz,
    }
    try:
        if kind in readers:
            found = readers[kind](content, source, limits)
            level_codes = {name: declared_levels(cells) for name, cells in found.items()}
        else:
            found, level_codes = _read_with_pyreadstat(kind, content, source, limits, schema)
        found = {name: cells for name, cells in found.items() if not name.startswith(PANDAS_INDEX)}
        columns = list(map(_as_numbers_or_text, found.values()))
        (row_count,) = set(map(len, columns))
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{source} is not a readable {kind} table ({str(error)[:200]}). Save it again.") from error
    names = [name.strip() for name in found]
    table = Table(source, names, columns, np.arange(1, row_count + 1), has_header=not are_placeholders(names))
    table.level_codes = {name.strip(): codes for name, codes in level_codes.items() if codes}
    id_position = position_of_the_id(table, options)
    if id_position is not None:
        table.columns[id_position] = id_column(list(found.values())[id_position])
    return table


def declared_levels(cells: Any) -> dict[str, float]:
    """Return the position of each level of an ordered factor, and nothing for any other cells."""
    if not (
        isinstance(cells, pa.Array | pa.ChunkedArray) and pa.types.is_dictionary(cells.type) and cells.type.ordered
    ):
        return {}
    factor = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return {str(level): position for position, level in enumerate(factor.dictionary.to_pylist())}


def _as_numbers_or_text(cells: Any) -> pa.Array:
    column = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else pa.array(cells, from_pandas=True)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        numbers = pc.cast(column, pa.float64(), safe=False)
        return pc.if_else(pc.is_nan(numbers), None, numbers)
    return text_column(pc.cast(column, pa.string()).fill_null(""))


def check_size(row_count: int, width: int, source: str, limits: Limits) -> None:
    """Raise an error if a table of this size is beyond the limits."""
    limits.check("rows", row_count, source)
    limits.check("columns", width, source)
    limits.check("cells", row_count * width, source)


def _read_parquet(content: bytes, source: str, limits: Limits) -> _Columns:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(content))
    metadata = file.metadata
    check_size(metadata.num_rows, metadata.num_columns, source, limits)
    unpacked_size = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    limits.check("bytes", unpacked_size, source)
    table = file.read()
    return {name: table[name] for name in table.column_names}


def _read_feather(content: bytes, source: str, limits: Limits) -> _Columns:
    file = pa.ipc.open_file(pa.BufferReader(content))
    batches = []
    for number in range(file.num_record_batches):
        batches.append(file.get_batch(number))
        check_size(sum(map(len, batches)), len(file.schema), source, limits)
    table = pa.Table.from_batches(batches, file.schema)
    return {name: table[name] for name in table.column_names}


def _read_array(file: IO[bytes], source: str, limits: Limits) -> np.ndarray:
    """Return the array in an npy file. Its header is checked before anything is allocated, and no pickle is loaded."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if len(shape) not in (1, 2):
        raise InputError(f"{source} holds an array of shape {shape}, which is no table. Load it with data._target_.")
    check_size(shape[0], int(np.prod(shape[1:])), source, limits)
    limits.check("bytes", int(np.prod(shape)) * dtype.itemsize, source)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _columns_of_array(array: np.ndarray, name: str, prefix: str) -> _Columns:
    """Return an array's fields, or its one column as ``name``, or its columns as ``prefix`` and their position."""
    array = array.astype(array.dtype.newbyteorder("="))  # Arrow takes only the machine's byte order
    if array.dtype.names:
        return {field: array[field] for field in array.dtype.names}
    if array.ndim == 1 or array.shape[1] == 1:
        return {name: array.ravel()}
    return {f"{prefix}{position}": column for position, column in enumerate(array.T)}


def _read_npy(content: bytes, source: str, limits: Limits) -> _Columns:
    return _columns_of_array(_read_array(io.BytesIO(content), source, limits), "column_0", "column_")


def _read_npz(content: bytes, source: str, limits: Limits) -> _Columns:
    """Return the archive's arrays side by side, with the one that is called like a target last."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    arrays = {name.removesuffix(".npy"): _read_array(archive.open(name), source, limits) for name in archive.namelist()}
    if len(set(map(len, arrays.values()))) > 1 or any("test" in name.lower() for name in arrays):
        shapes = listed([f"{name} {array.shape}" for name, array in arrays.items()])
        raise InputError(f"{source} holds arrays that are not one table: {shapes}. Load it with data._target_.")
    columns: _Columns = {}
    for name in sorted(arrays, key=lambda name: name.lower() in _NAMES_OF_TARGETS):
        columns |= _columns_of_array(arrays[name], name, f"{name}_")
    return columns


def _read_with_pyreadstat(
    kind: str, content: bytes, source: str, limits: Limits, schema: Schema | None
) -> tuple[_Columns, dict[str, dict[str, float]]]:
    """Return the columns of a Stata, SPSS or SAS file, and for those with value labels the code of each label.

    The labels replace their codes, as those programs show them. Without a schema they do so in a column in which every
    code has a label. With one, no record has a say in it.
    """
    pyreadstat = optional("pyreadstat", "formats", f"A {kind} file")
    read = getattr(pyreadstat, f"read_{_PYREADSTAT_FORMATS[kind]}")
    with TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        _, metadata = read(str(path), metadataonly=True)
        check_size(metadata.number_rows or 0, metadata.number_columns, source, limits)
        frame, metadata = read(str(path))
    columns = {str(name): frame[name] for name in frame.columns}
    level_codes = {}
    for name, labels in metadata.variable_value_labels.items():
        codes = frame[name].dropna()
        uses_labels = _schema_uses_labels(schema, name, labels) if schema else codes.isin(list(labels)).all()
        if uses_labels:
            columns[name] = frame[name].map({code: labels.get(code, canonical(code)) for code in codes.unique()})
            level_codes[name] = {label: code for code, label in labels.items() if not isinstance(code, str)}
    return columns, level_codes


def _schema_uses_labels(schema: Schema, name: str, labels: dict[Any, str]) -> bool:
    """Return whether the schema hashes the column, or lists one of its value labels as a category or a class."""
    if any(column.type == "hashed" and fold(column.name) == fold(name) for column in schema.columns):
        return True
    categories_by_name = {fold(column.name): column.categories for column in schema.columns}
    categories_by_name[fold(schema.target.name)] = schema.target.classes
    categories = set(map(fold, categories_by_name.get(fold(name), [])))
    return any(fold(label) in categories for label in labels.values())
