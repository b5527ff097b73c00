"""The transforms of a formula, such as ``log(dose + 1)``. Each reads one row alone.

Python's parser gives the syntax tree. It is never compiled: only the nodes in the tables below have a meaning.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dptorch.errors import InputError

_FUNCTIONS: dict[str, np.ufunc] = {
    "I": np.positive,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_PREFIXES = ("np.", "numpy.")
_ALLOWED = (
    f"A transform may use columns of numbers, constants, + - * / **, one comparison, and: {', '.join(_FUNCTIONS)}. "
    "For categories write C(x), or C(x, ref='level')."
)


@dataclass(frozen=True)
class Expression:
    """A function of one row's numbers: a ``column``, a ``constant``, or a ``function`` of other expressions.

    With a ``label``, it is 1 where the ``labelled`` column holds that label, and 0 elsewhere.
    """

    column: str | None = None
    labelled: str | None = None
    label: str | None = None
    constant: float = 0.0
    function: np.ufunc | None = None
    arguments: tuple["Expression", ...] = ()

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        if self.column is not None or self.labelled is not None:
            return [str(self.column or self.labelled)]
        return list(dict.fromkeys(name for argument in self.arguments for name in argument.columns))

    @property
    def is_a_comparison(self) -> bool:
        """Whether its values are 0 and 1, for false and true."""
        if self.function is np.positive:
            return self.arguments[0].is_a_comparison
        return self.label is not None or self.function in _COMPARISONS.values()

    @property
    def reads_labels(self) -> bool:
        return self.label is not None or any(argument.reads_labels for argument in self.arguments)

    def values(
        self, numbers: Callable[[str], np.ndarray], matches: Callable[[str, str], np.ndarray] | None = None
    ) -> Any:
        """Return its value in each row, which is NaN wherever a cell that it reads is missing.

        ``numbers`` gives a column's cells, and ``matches`` whether they hold a label.
        """
        if self.labelled is not None and matches is not None:
            return matches(self.labelled, str(self.label))
        if self.column is not None:
            return numbers(self.column)
        if self.function is None:
            return self.constant
        operands = [argument.values(numbers, matches) for argument in self.arguments]
        with np.errstate(all="ignore"):
            result = self.function(*operands).astype(float)
        for operand in operands:
            result = np.where(np.isnan(operand), np.nan, result)
        return result


def dotted_name(node: ast.expr) -> str | None:
    """Return the name that a node spells, such as ``Sepal.Length``, or None if it is anything else."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)):
        return f"{owner}.{node.attr}"
    return None


def expression_of(node: ast.expr, quoted: Mapping[str, str], text: str) -> Expression:
    """Return the expression of a syntax tree, or raise an error that names its ``text``.

    ``quoted`` maps each placeholder in the tree to the column's name that it stands for.
    """
    name = dotted_name(node)
    if name is not None:
        return Expression(column=quoted.get(name, name))
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return Expression(constant=float(node.value))
    if isinstance(node, ast.Compare) and [type(each) for each in node.ops] == [ast.Eq]:
        column = dotted_name(node.left)
        label = getattr(node.comparators[0], "value", None)
        if column is not None and isinstance(label, str):
            return Expression(labelled=quoted.get(column, column), label=label)
    function, operands = _function_and_operands(node)
    if function is None or len(operands) != function.nin:
        raise InputError(f"The formula cannot use {text[:100]}. {_ALLOWED}")
    return Expression(function=function, arguments=tuple(expression_of(each, quoted, text) for each in operands))


def _function_and_operands(node: ast.expr) -> tuple[np.ufunc | None, list[ast.expr]]:
    if isinstance(node, ast.BinOp):
        return _OPERATORS.get(type(node.op)), [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS.get(type(node.op)), [node.operand]
    if isinstance(node, ast.Compare):
        return _COMPARISONS.get(type(node.ops[0])), [node.left, *node.comparators]
    if isinstance(node, ast.Call) and not node.keywords:
        name = dotted_name(node.func) or ""
        for prefix in _PREFIXES:
            name = name.removeprefix(prefix)
        return _FUNCTIONS.get(name), node.args
    return None, []
