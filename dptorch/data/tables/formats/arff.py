"""Weka's ARFF. scipy's reader refuses text attributes and any letter outside ASCII."""

import re

import numpy as np

from dptorch._utils.limits import Limits
from dptorch.data.tables.layout import text_column
from dptorch.data.tables.table import Table
from dptorch.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.I)
_CELL = re.compile(rf"(?:^|[,\t]) *({_QUOTED}|[^,\t]*)")


def is_arff(text: str) -> bool:
    return bool(re.match(r"(?:[ \t]*(?:%[^\n]*)?\n)*[ \t]*@relation\b", text, re.I))


def read_arff(text: str, source: str, limits: Limits) -> Table:
    lines = [
        (number, cut) for number, line in enumerate(text.split("\n"), 1) if (cut := line.strip()) and cut[0] != "%"
    ]
    start = next((place for place, (_, line) in enumerate(lines) if line.lower().startswith("@data")), len(lines))
    attributes = [(_unquoted(match[1]), match[2]) for _, line in lines[:start] if (match := _ATTRIBUTE.match(line))]
    names, records = [name for name, _ in attributes], lines[start + 1 :]
    if not (names and records) or len(set(names)) < len(names):
        raise InputError(f"{source} is an ARFF file, but lacks its records or attributes of different names.")
    limits.check("cells", len(records) * len(names), source)
    rows = [[_unquoted(cell) for cell in _CELL.findall(line)] for _, line in records]
    for (number, line), cells in zip(records, rows, strict=True):
        if line.startswith("{"):
            raise InputError(f"{source} is a sparse ARFF file. Save it as a dense one, or in LIBSVM's format.")
        if len(cells) != len(names):
            raise InputError(f"{source}, row {number} has {len(cells)} cells for {len(names)} attributes. Correct it.")
    columns = [text_column(cells) for cells in zip(*rows, strict=True)]
    nominal = frozenset(name for name, kind in attributes if kind.startswith("{"))
    return Table(
        source, names, columns, np.array([number for number, _ in records]), decimal=".", declared_categories=nominal
    )


def _unquoted(cell: str) -> str:
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell.strip()
