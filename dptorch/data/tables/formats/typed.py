"""Files that state their columns' types: Parquet, Feather, NumPy, Stata, SPSS and SAS."""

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
from dptorch.data.tables.cells.labels import canonical
from dptorch.data.tables.layout import text_column
from dptorch.data.tables.table import Table, fold
from dptorch.errors import InputError, listed

_Columns = dict[str, Any]
_PACKAGES = {"Stata": "dta", "SPSS": "sav", "SAS": "sas7bdat", "SAS transport": "xport"}
_TARGETS = ("y", "target", "targets", "label", "labels")


def read_typed(kind: str, content: bytes, source: str, limits: Limits, schema: Schema | None) -> Table:
    readers: dict[str, Callable[..., _Columns]] = {"Parquet": _parquet, "Feather": _feather, "npy": _npy, "npz": _npz}
    try:
        found = (
            readers[kind](content, source, limits)
            if kind in readers
            else _of_a_package(kind, content, source, limits, schema)
        )
        found = {name: cells for name, cells in found.items() if not name.startswith("__index_level_")}
        columns = list(map(_column, found.values()))
        (rows,) = set(map(len, columns))
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own
        raise InputError(f"{source} is not a readable {kind} table ({str(error)[:200]}). Save it again.") from error
    names = [name.strip() for name in found]
    return Table(
        source, names, columns, np.arange(1, rows + 1), has_header=not all(n.startswith("column_") for n in names)
    )


def _column(cells: Any) -> pa.Array:
    column = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else pa.array(cells, from_pandas=True)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        numbers = pc.cast(column, pa.float64(), safe=False)
        return pc.if_else(pc.is_nan(numbers), None, numbers)
    return text_column(pc.cast(column, pa.string()).fill_null(""))


def _check_size(rows: int, columns: int, source: str, limits: Limits) -> None:
    limits.check("rows", rows, source)
    limits.check("columns", columns, source)
    limits.check("cells", rows * columns, source)


def _parquet(content: bytes, source: str, limits: Limits) -> _Columns:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(content))
    about = file.metadata
    _check_size(about.num_rows, about.num_columns, source, limits)
    limits.check("bytes", sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)), source)
    table = file.read()
    return {name: table[name] for name in table.column_names}


def _feather(content: bytes, source: str, limits: Limits) -> _Columns:
    file, batches = pa.ipc.open_file(pa.BufferReader(content)), []
    for number in range(file.num_record_batches):
        batches.append(file.get_batch(number))
        _check_size(sum(map(len, batches)), len(file.schema), source, limits)
    table = pa.Table.from_batches(batches, file.schema)
    return {name: table[name] for name in table.column_names}


def _array(file: IO[bytes], source: str, limits: Limits) -> np.ndarray:
    """Its header is checked before anything is allocated, and no pickle is loaded."""
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if len(shape) not in (1, 2):
        raise InputError(f"{source} holds an array of shape {shape}, which is no table. Load it with data._target_.")
    _check_size(shape[0], int(np.prod(shape[1:])), source, limits)
    limits.check("bytes", int(np.prod(shape)) * dtype.itemsize, source)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _columns_of(array: np.ndarray, name: str, prefix: str) -> _Columns:
    array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.names:
        return {field: array[field] for field in array.dtype.names}
    if array.ndim == 1 or array.shape[1] == 1:
        return {name: array.ravel()}
    return {f"{prefix}{position}": column for position, column in enumerate(array.T)}


def _npy(content: bytes, source: str, limits: Limits) -> _Columns:
    return _columns_of(_array(io.BytesIO(content), source, limits), "column_0", "column_")


def _npz(content: bytes, source: str, limits: Limits) -> _Columns:
    """Its arrays side by side, with the one that is called like a target last."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    arrays = {name.removesuffix(".npy"): _array(archive.open(name), source, limits) for name in archive.namelist()}
    if len(set(map(len, arrays.values()))) > 1 or any("test" in name.lower() for name in arrays):
        shapes = listed([f"{name} {array.shape}" for name, array in arrays.items()])
        raise InputError(f"{source} holds arrays that are not one table: {shapes}. Load it with data._target_.")
    names = sorted(arrays, key=lambda name: name.lower() in _TARGETS)
    return {key: cells for name in names for key, cells in _columns_of(arrays[name], name, f"{name}_").items()}


def _of_a_package(kind: str, content: bytes, source: str, limits: Limits, schema: Schema | None) -> _Columns:
    """Value labels take the place of their codes, as the package shows them."""
    read = getattr(optional("pyreadstat", "formats", f"A {kind} file"), f"read_{_PACKAGES[kind]}")
    with TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(content)
        about = read(str(path), metadataonly=True)[1]
        _check_size(about.number_rows or 0, about.number_columns, source, limits)
        frame, about = read(str(path))
    columns = {str(name): frame[name] for name in frame.columns}
    for name, labels in about.variable_value_labels.items():
        if _wants_labels(schema, name, labels) if schema else frame[name].dropna().isin(list(labels)).all():
            shown = {code: labels.get(code, canonical(code)) for code in frame[name].dropna().unique()}
            columns[name] = frame[name].map(shown)
    return columns


def _wants_labels(schema: Schema, name: str, labels: dict[Any, str]) -> bool:
    """With a schema, no record has a say in this."""
    listed = {fold(column.name): column.categories for column in schema.columns}
    listed[fold(schema.target.name)] = schema.target.classes
    is_hashed = any(column.type == "hashed" and fold(column.name) == fold(name) for column in schema.columns)
    return is_hashed or bool(set(map(fold, listed.get(fold(name), []))) & set(map(fold, labels.values())))
