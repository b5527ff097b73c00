"""The places that a table can come from: a file, a data frame, or scikit-learn's bundled data."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dptorch._utils.limits import Limits
from dptorch.data.tables.formats.libsvm import is_libsvm, parse_libsvm
from dptorch.data.tables.frames import Frame
from dptorch.data.tables.readers import parse_frame, parse_table
from dptorch.data.tables.table import ReadOptions, Table
from dptorch.data.text import read_bytes


@dataclass(frozen=True)
class Bundled:
    """This names a table that comes with scikit-learn, such as ``diabetes``."""

    name: str


Source = str | Frame | Bundled
"""Where a table comes from. Text is the path of a file."""


def read_source(source: Source, options: ReadOptions, limits: Limits, key: str = "data.path") -> Table:
    """Return the table that a source holds. ``key`` is the setting that named it, for messages."""
    if isinstance(source, Bundled):
        return _bundled_table(source.name)
    if isinstance(source, Frame):
        return parse_frame(source, options, limits)
    content = read_bytes(source, limits, key)
    schema = options.fixed_by  # if there is one, no record may decide the format
    is_sparse = is_libsvm(content) if schema is None else schema.is_for_libsvm
    if is_sparse:
        return parse_libsvm(content, source, limits)
    return parse_table(content, source, options, limits)


def _bundled_table(name: str) -> Table:
    """Return one of scikit-learn's tables in its own units, with the target last."""
    from sklearn import datasets

    arguments = {"scaled": False} if name == "diabetes" else {}
    bunch = getattr(datasets, f"load_{name}")(**arguments)
    columns = [pa.array(column, pa.float64()) for column in (*bunch.data.T, bunch.target.astype(float))]
    names = [*map(str, bunch.feature_names), "target"]
    row_count = len(bunch.target)
    note = f"{name}: {row_count:,} rows and {len(names)} columns, bundled with scikit-learn"
    return Table(name, names, columns, np.arange(1, row_count + 1), notes=[note])
