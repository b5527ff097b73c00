"""Targets: numbers, or labels such as yes/no, 1/2 and ±1."""

import re
from collections.abc import Sequence

import numpy as np

from dptorch._utils.limits import Limits
from dptorch.data.schema import Target
from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.table import Table
from dptorch.errors import InputError, listed

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?", re.I)
_NEGATIVE = re.compile(
    r"no?|no[nt]?[ _-].+|f(alse)?|neg(ative)?|absent|benign|healthy|normal|control|nein|non|falsch|faux"
)


def canonical(cell: object) -> str:
    """One spelling for a number: +1, 1.0 and 1,0 are all 1."""
    text = str(cell).replace("\u2212", "-") if str(cell).startswith("\u2212") else str(cell)
    return f"{float(text.replace(',', '.')) + 0.0:.15g}" if _NUMBER.fullmatch(text) else text


def _key(label: object) -> str:
    return canonical(label).removesuffix(".").casefold()


def is_label(cell: str, target: Target) -> bool:
    return _key(cell) in map(_key, [*target.classes, *target.positive])


def distinct(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    """The different cells of a column, and each row's position among them (−1 if missing)."""
    encoded = table.columns[column].dictionary_encode()
    return list(map(canonical, encoded.dictionary.to_pylist())), encoded.indices.fill_null(-1).to_numpy()


def in_order(values: Sequence[str]) -> list[str]:
    """Numbers by size, and then text."""
    return sorted(values, key=lambda v: (0, float(v), "") if _NUMBER.fullmatch(v) else (1, 0, v.casefold() + v))


def infer_target(name: str, cells: Sequence[str], task: str, positive: Sequence[str], limits: Limits) -> Target:
    if task == "regression":
        return Target(name)
    spellings = {_key(cell): cell.removesuffix(".") for cell in sorted(cells, reverse=True)}
    classes = in_order(list(spellings.values()))
    limits.check("categories", len(classes), f"The target {name!r}, taken as classes,")
    if positive:
        if unknown := [label for label in positive if _key(label) not in spellings]:
            raise InputError(f"data.positive names {listed(unknown)}, but {name!r} holds: {listed(classes, 12)}.")
        return Target(name, classes, in_order(list({spellings[_key(label)] for label in positive})))
    if len(classes) < 2:
        raise InputError(f"The target {name!r} has one class, {listed(classes)}. Check data.target.")
    if task == "binary" and len(classes) > 2:
        raise InputError(
            f"The target {name!r} has {len(classes)} classes ({listed(classes)}), and this loss takes two. Name "
            "the positive labels with data.positive=[...], or use problem=multinomial."
        )
    if len(classes) == 2 and _NEGATIVE.fullmatch(_key(classes[1])) and not _NEGATIVE.fullmatch(_key(classes[0])):
        classes.reverse()
    return Target(name, classes)


def encode_target(table: Table, column: int, target: Target, mark: str | None = None) -> np.ndarray:
    if not target.classes:
        return read_numbers(
            table, column, "Correct it; for labels use problem=logistic, or for a header data.header=true.", mark
        )
    codes = {_key(label): code for code, label in enumerate(target.classes)}
    if target.positive:
        codes = dict.fromkeys(codes, 0) | dict.fromkeys(map(_key, target.positive), 1)
    cells, positions = distinct(table, column)
    other = 0 if target.positive and all(codes.values()) else -1
    targets = np.array([codes.get(_key(cell), other) for cell in cells] + [-1])[positions]
    if (targets < 0).any():
        row = int(targets.argmin())
        raise InputError(
            f"{table.where(row, column)}: the label {str(table.columns[column][row].as_py())[:40]!r} is not one "
            f"of {listed(target.classes)}. Correct it, or add it to the classes in the schema."
        )
    return targets
