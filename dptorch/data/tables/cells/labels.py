"""The cells of a target: numbers, or class labels such as yes/no, 1/2 and ±1."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from dptorch._utils.limits import Limits
from dptorch.data.schema import Target
from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.table import Table
from dptorch.errors import InputError, listed

SIGNS = frozenset({"-1", "0", "1"})
"""The labels whose class needs no look at the records: 1 is positive, and the others are not."""

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?", re.I)
_NEGATIVE_LABEL = re.compile(
    r"no?|no[nt]?[ _-].+|f(alse)?|neg(ative)?|absent|benign|healthy|normal|control|nein|non|falsch|faux"
)
_UNKNOWN = -1  # the code of a label that is missing, or is none of the classes


def canonical(cell: object) -> str:
    """Return a cell as text, with one spelling of 15 digits at most for each number: +1, 1.0 and 1,0 are all 1."""
    text = str(cell)
    if text.startswith("\u2212"):
        text = text.replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return text
    number = float(text.replace(",", ".")) + 0.0  # the sum turns −0 into 0
    return f"{number:.15g}"


def label_key(label: object) -> str:
    """Return what two spellings of a label share. Some files, such as Adult's test set, end each with a full stop."""
    return canonical(label).removesuffix(".").casefold()


def is_label(cell: str, target: Target) -> bool:
    """Return whether a cell is one of the target's labels."""
    return label_key(cell) in map(label_key, [*target.classes, *target.positive])


def distinct(table: Table, column: int) -> tuple[list[str], np.ndarray]:
    """Return a column's different cells, spelled by ``canonical``, and each row's position among them.

    The position of a missing cell is −1, so it picks an entry that a caller appends for that case.
    """
    encoded = table.columns[column].dictionary_encode()
    return list(map(canonical, encoded.dictionary.to_pylist())), encoded.indices.fill_null(-1).to_numpy()


def in_order(values: Sequence[str], declared: Mapping[str, float] | None = None) -> list[str]:
    """Return the values by their ``declared`` codes. The others follow: numbers by size, and texts alphabetically."""
    if declared:
        codes = _by_key(declared)
        return sorted(in_order(values), key=lambda value: codes.get(label_key(value), np.inf))
    numbers = [value for value in values if _NUMBER.fullmatch(value)]
    texts = [value for value in values if not _NUMBER.fullmatch(value)]
    return sorted(numbers, key=float) + sorted(texts, key=lambda text: text.casefold() + text)


def _by_key(declared: Mapping[str, float]) -> dict[str, float]:
    return {label_key(label.strip()): code for label, code in declared.items()}


def target_with_classes(
    name: str,
    cells: Sequence[str],
    task: str,
    positive: Sequence[str],
    limits: Limits,
    declared: Mapping[str, float] | None = None,
) -> Target:
    """Return the target whose classes are the labels among ``cells``.

    Of two classes the later in order is class 1, unless it is a word such as "normal", or ``positive`` says otherwise.
    Labels with the ``declared`` codes 0 and 1 keep those.
    """
    spellings = {label_key(cell): cell.removesuffix(".") for cell in sorted(cells, reverse=True)}
    classes = in_order(list(spellings.values()), declared)
    limits.check("categories", len(classes), f"The target {name!r}, taken as classes,")
    if positive:
        unknown = [label for label in positive if label_key(label) not in spellings]
        if unknown:
            raise InputError(f"data.positive names {listed(unknown)}, but {name!r} holds: {listed(classes, 12)}.")
        positive_classes = {spellings[label_key(label)] for label in positive}
        return Target(name, classes, in_order(list(positive_classes)))
    if len(classes) < 2:
        raise InputError(f"The target {name!r} has one class, {listed(classes)}. Check data.target.")
    if task == "binary" and len(classes) > 2:
        raise InputError(
            f"The target {name!r} has {len(classes)} classes ({listed(classes)}), and this loss takes two. Name "
            "the positive labels with data.positive=[...], or use problem=multinomial."
        )
    has_own_codes = [_by_key(declared or {}).get(label_key(label)) for label in classes] == [0, 1]
    if len(classes) == 2 and not has_own_codes and _sounds_negative(classes[1]) and not _sounds_negative(classes[0]):
        classes.reverse()
    return Target(name, classes)


def _sounds_negative(label: str) -> bool:
    return bool(_NEGATIVE_LABEL.fullmatch(label_key(label)))


def encode_target(table: Table, column: int, target: Target, mark: str | None = None) -> np.ndarray:
    """Return each row's target, as a number or as the code of its class. ``mark`` fixes a number's decimal mark."""
    if not target.classes:
        remedy = "Correct it; for labels use problem=logistic, or for a header data.header=true."
        return read_numbers(table, column, remedy, mark)
    codes = {label_key(label): code for code, label in enumerate(target.classes)}
    code_of_others = _UNKNOWN
    if target.positive:
        codes = dict.fromkeys(codes, 0) | dict.fromkeys(map(label_key, target.positive), 1)
        if all(codes.values()):  # the target lists only positive labels, so any other is negative
            code_of_others = 0
    cells, positions = distinct(table, column)
    cell_codes = [codes.get(label_key(cell), code_of_others) for cell in cells]
    targets = np.array([*cell_codes, _UNKNOWN])[positions]
    if (targets == _UNKNOWN).any():
        row = int(targets.argmin())
        raise InputError(
            f"{table.where(row, column)}: the label {str(table.columns[column][row].as_py())[:40]!r} is not one "
            f"of {listed(target.classes)}. Correct it, or add it to the classes in the schema."
        )
    return targets
