"""The reader of Weka's ARFF. SciPy's own refuses text attributes and any letter outside ASCII."""

import re

import numpy as np

from dptorch._utils.limits import Limits
from dptorch.data.tables.arrow_columns import text_column
from dptorch.data.tables.table import Table
from dptorch.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+(?P<name>{_QUOTED}|[^\s{{]+)\s*(?P<type>.*)", re.I)
_CELL = re.compile(rf"(?:^|[,\t]) *({_QUOTED}|[^,\t]*)")


def is_arff(text: str) -> bool:
    """Return whether the first line that is neither blank nor a comment declares a relation."""
    return bool(re.match(r"(?:[ \t]*(?:%[^\n]*)?\n)*[ \t]*@relation\b", text, re.I))


def read_arff(text: str, source: str, limits: Limits) -> Table:
    """Return the table in a dense ARFF file. Its nominal attributes are declared to be categories."""
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(number, line) for number, line in numbered if line and not line.startswith("%")]
    data_start = next((place for place, (_, line) in enumerate(lines) if line.lower().startswith("@data")), len(lines))
    attributes = [match for _, line in lines[:data_start] if (match := _ATTRIBUTE.match(line))]
    names = [_unquoted(attribute["name"]) for attribute in attributes]
    records = lines[data_start + 1 :]
    if not (names and records) or len(set(names)) < len(names):
        raise InputError(f"{source} is an ARFF file, but lacks its records or attributes of different names.")
    limits.check("cells", len(records) * len(names), source)

    rows = [_cells(source, number, line, len(names)) for number, line in records]
    columns = [text_column(cells) for cells in zip(*rows, strict=True)]
    line_numbers = np.array([number for number, _ in records])
    nominal = [_unquoted(attribute["name"]) for attribute in attributes if attribute["type"].startswith("{")]
    return Table(source, names, columns, line_numbers, decimal=".", declared_categories=frozenset(nominal))


def _cells(source: str, number: int, line: str, width: int) -> list[str]:
    """Return the cells of a record, and raise an error unless it has one for each attribute."""
    if line.startswith("{"):
        raise InputError(f"{source} is a sparse ARFF file. Save it as a dense one, or in LIBSVM's format.")
    cells = [_unquoted(cell) for cell in _CELL.findall(line)]
    if len(cells) != width:
        raise InputError(f"{source}, row {number} has {len(cells)} cells for {width} attributes. Correct it.")
    return cells


def _unquoted(cell: str) -> str:
    if re.fullmatch(_QUOTED, cell):
        return re.sub(r"\\(.)", r"\1", cell[1:-1])
    return cell.strip()
