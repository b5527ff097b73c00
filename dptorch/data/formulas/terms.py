"""The features of a formula's terms.

A term multiplies numbers and indicators, so it sets at most one feature in a row. As in R, a category leaves out its
reference level wherever the model also has the term without that category.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtri

from dptorch.data.columns import Column, category_key
from dptorch.data.formulas.expressions import Expression
from dptorch.data.formulas.parsing import Factor, Formula
from dptorch.errors import InputError, listed

Cells = Callable[[Column], np.ndarray]
"""Gives a column's cells in every row: its numbers in their own units, or the codes of its categories."""

_MADE_UP_ROWS = 256
_CONSTANT = 1e-14  # a product whose standard deviation is below this share of its mean holds only rounding errors


@dataclass(frozen=True)
class _Indicators:
    """The levels of a categorical column that have an indicator in one term, by their codes."""

    column: Column
    codes: tuple[int, ...]


@dataclass(frozen=True)
class _Number:
    """A numeric column or a transform, with the columns that it reads by the names that it calls them."""

    name: str
    expression: Expression
    columns: dict[str, Column]

    def values(self, cells: Cells) -> np.ndarray:
        return self.expression.values(lambda name: cells(self.columns[name]))


@dataclass(frozen=True)
class Term:
    """A product of numbers and indicators, with one feature for each combination of its categories' levels."""

    parts: tuple[_Number | _Indicators, ...]

    @property
    def _numbers(self) -> list[_Number]:
        return [part for part in self.parts if isinstance(part, _Number)]

    @property
    def _indicators(self) -> list[_Indicators]:
        return [part for part in self.parts if isinstance(part, _Indicators)]

    @property
    def name(self) -> str:
        return ":".join(part.name if isinstance(part, _Number) else part.column.name for part in self.parts)

    @property
    def width(self) -> int:
        return math.prod(len(part.codes) for part in self._indicators)

    @property
    def features(self) -> list[str]:
        """The names of its features, such as ``age:sex=M``."""
        names = []
        for part in self.parts:
            if isinstance(part, _Number):
                names.append([part.name])
            else:
                of_every_level = part.column.features
                names.append([of_every_level[code] for code in part.codes])
        return [":".join(combination) for combination in product(*names)]

    @property
    def columns(self) -> list[Column]:
        """The columns that it reads."""
        numeric = [column for part in self._numbers for column in part.columns.values()]
        return [*numeric, *(part.column for part in self._indicators)]

    @property
    def has_numbers(self) -> bool:
        return bool(self._numbers)

    @property
    def plain_column(self) -> Column | None:
        """The numeric column that is all of this term, if one is."""
        if len(self.parts) == 1 and self._numbers and self._numbers[0].expression.column is not None:
            return self.columns[0]
        return None

    def products(self, cells: Cells, rows: int) -> np.ndarray:
        """Return the product of its numbers in each row."""
        values = np.ones(rows)
        with np.errstate(all="ignore"):
            for part in self._numbers:
                values = values * part.values(cells)
        return values

    def positions(self, cells: Cells, rows: int) -> np.ndarray:
        """Return which of its features each row sets, or −1 for none."""
        positions = np.zeros(rows, dtype=np.int64)
        is_set = np.ones(rows, dtype=bool)
        for part in self._indicators:
            place_of_a_code = np.full(len(part.column.categories) + 1, -1)  # the last entry serves the code −1
            place_of_a_code[list(part.codes)] = np.arange(len(part.codes))
            places = place_of_a_code[cells(part.column)]
            is_set &= places >= 0
            positions = positions * len(part.codes) + places
        return np.where(is_set, positions, -1)

    def scaling(self, cells: Cells, rows: int) -> tuple[float, float]:
        """Return the centre and the scale of its product on these rows. With indicators it is not centred."""
        return center_and_scale(self.products(cells, rows), is_centred=not self._indicators)

    def typical_scaling(self) -> tuple[float, float]:
        """Return the centre and the scale that follow from its columns' own, without a look at any record."""
        if self.plain_column is not None:
            return self.plain_column.center, self.plain_column.scale
        numeric = [column for column in self.columns if column.is_numeric]
        if all((column.center, column.scale) == (0, 1) for column in numeric):
            return 0.0, 1.0
        return self.scaling(made_up_cells(numeric), _MADE_UP_ROWS)


def made_up_cells(columns: Sequence[Column]) -> Cells:
    """Return cells in which each numeric column has the quantiles of a normal distribution, in an order of its own.

    With them a transform can be scaled without reading a record.
    """
    quantiles = ndtri((np.arange(_MADE_UP_ROWS) + 0.5) / _MADE_UP_ROWS)
    names = [column.name for column in columns]

    def cells(column: Column) -> np.ndarray:
        return column.center + column.scale * np.random.RandomState(names.index(column.name)).permutation(quantiles)

    return cells


def center_and_scale(values: np.ndarray, is_centred: bool = True) -> tuple[float, float]:
    """Return the mean and the standard deviation of the finite values, or else 0 and their root mean square."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0, 1.0
    with np.errstate(all="ignore"):
        center = float(finite.mean()) if is_centred else 0.0
        scale = float(np.sqrt(np.square(finite - center).mean()))
    if not math.isfinite(center + scale):
        return 0.0, 1.0
    return center, scale if scale > _CONSTANT * abs(center) else 1.0


def terms_of(formula: Formula, columns: Sequence[Column]) -> list[Term]:
    """Return the formula's terms on a schema's columns, or raise an error if it does not fit them."""
    by_name = {column.name.casefold(): column for column in columns} | {column.name: column for column in columns}

    def column_called(name: str) -> Column:
        if name not in by_name and name.casefold() not in by_name:
            known = listed([column.name for column in columns], 15)
            raise InputError(f"The formula names {name!r}, and the schema's columns are: {known}.")
        return by_name.get(name) or by_name[name.casefold()]

    references = {factor.name: factor.reference for factor in formula.factors if factor.reference is not None}
    if any(factor.reference not in (None, references.get(factor.name)) for factor in formula.factors):
        raise InputError("The formula gives one column two reference levels. Give it one.")
    present = {frozenset(factor.name for factor in term) for term in formula.terms}
    if formula.has_intercept:
        present.add(frozenset())
    terms = {}
    for factors in formula.terms:
        names = frozenset(factor.name for factor in factors)
        parts: list[_Number | _Indicators] = []
        for factor in factors:
            read = {name: column_called(name) for name in factor.expression.columns}
            column = read.get(str(factor.expression.column))
            has_the_lower_term = names - {factor.name} in present
            if factor.expression.is_a_comparison and not has_the_lower_term:
                raise InputError(
                    f"R would give {factor.name[:60]} two levels here, since the formula lacks the same term without "
                    "it. Add that term, or for one slope multiply inside I(...)."
                )
            if column is None or (column.is_numeric and not factor.is_categorical):
                parts.append(_number(factor, read))
                continue
            parts.append(_indicators(column, references.get(factor.name), has_the_lower_term))
            if len(factors) == 1:
                present.add(frozenset())  # all the levels of one category span the intercept
        terms[names] = Term(tuple(parts))
    return list(terms.values())


def _number(factor: Factor, read: dict[str, Column]) -> _Number:
    if not read:
        raise InputError(f"In the formula, {factor.name[:100]} reads no column. Leave it out.")
    if factor.expression.reads_labels:
        raise InputError(
            f"In the formula, {factor.name[:100]} can only be the response. As a feature, name the column."
        )
    for column in read.values():
        if not column.is_numeric:
            raise InputError(
                f"In the formula, {factor.name[:100]} needs numbers, and {column.name!r} holds categories: "
                f"{listed(column.categories, 4)}. If some of those mark gaps, name them in data.missing."
            )
    name = factor.name if factor.expression.column is None else read[factor.expression.column].name
    return _Number(name, factor.expression, read)


def _indicators(column: Column, reference: str | None, leaves_one_out: bool) -> _Indicators:
    if column.is_numeric:
        raise InputError(
            f"The formula takes {column.name!r} for categories, and the schema for numbers. Make the schema with "
            f"this formula, or with data.categorical=[{column.name}]."
        )
    codes = list(range(len(column.categories)))
    left_out = 0 if reference is None else _code_of(column, reference)
    return _Indicators(column, tuple(code for code in codes if code != left_out or not leaves_one_out))


def _code_of(column: Column, level: str) -> int:
    keys = list(map(category_key, column.categories))
    key = category_key(level)
    if column.type == "hashed":  # whose bucket the noise may have hidden, and the first is then the reference
        return keys.index(column.bucket(key)) if column.bucket(key) in keys else 0
    if key not in keys:
        raise InputError(
            f"The formula's reference level {level[:40]!r} is none of those of {column.name!r}: "
            f"{listed(column.categories, 12)}."
        )
    return keys.index(key)
