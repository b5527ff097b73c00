"""From the text of a formula to its terms. formulaic parses and expands it, and is never asked to evaluate it."""

import ast
import keyword
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.formulas.expressions import Expression, dotted_name, expression_of
from dptorch.errors import InputError

_QUOTED = r"""`(?P<ticked>[^`]+)`|\bQ\(\s*(?P<quote>['"])(?P<called>.+?)(?P=quote)\s*\)|(?P<text>'[^']*'|"[^"]*")"""
_KEYWORDS = "|".join(word for word in keyword.kwlist if word.islower())  # such as class, lambda and yield
_SPELLINGS = {"^": "**", "as.factor(": "factor("}  # R's, in Python's syntax
_QUOTED_OR_RESPELLED = re.compile(rf"{_QUOTED}|\^|\bas\.factor\(|(?<![\w.%])(?P<keyword>{_KEYWORDS})(?![\w.(%])")
_QUOTED_OR_A_DOT = re.compile(rf"{_QUOTED}|(?P<dot>(?<![\w.`)])\.(?![\w.]))")
_PLACEHOLDER = re.compile(r"_quoted_\d+_")
_CATEGORY_FUNCTIONS = ("C", "factor", "relevel")
_TREATMENT_CODINGS = ("Treatment", "contr.treatment")
_REFERENCE_KEYWORDS = ("ref", "reference", "base")
_HIGHEST_POWER = 64  # beyond which only the count matters, and that is past every limit


@dataclass(frozen=True)
class Factor:
    """One of the things that a term multiplies.

    Attributes:
        name: A column's name, or the text of a transform.
        expression: The column or the transform.
        is_categorical: Whether the formula takes the column for categories, whatever it holds.
        reference: The reference level that the formula names.
    """

    name: str
    expression: Expression
    is_categorical: bool = False
    reference: str | None = None


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        response: What stands before the tilde, if anything does.
        terms: The terms without the intercept, with the main effects first.
        offset: The text inside ``offset(...)``, if there is one.
        has_intercept: Whether it keeps the intercept.
        mentioned: Every column that it names, even to remove it.
    """

    response: Factor | None
    terms: tuple[tuple[Factor, ...], ...]
    offset: str | None
    has_intercept: bool
    mentioned: tuple[str, ...]

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[str]:
        """The columns that the terms read."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.expression.columns))


def with_every_column(text: str, columns: Sequence[str]) -> str:
    """Return the formula with its dot, which stands for all the other ``columns``, spelled out."""
    spelled = f"({' + '.join(f'`{name}`' for name in columns) or '1'})"
    return _QUOTED_OR_A_DOT.sub(lambda match: spelled if match["dot"] else match[0], text)


def parse_formula(text: str, limits: Limits = DEFAULT_LIMITS) -> Formula:
    """Return the parsed formula, which must have no dot, or raise an error that says what is wrong with it."""
    return _parsed(text, limits.columns)


@lru_cache(maxsize=16)
def _parsed(text: str, most_columns: int) -> Formula:
    from formulaic.parser import DefaultFormulaParser  # it is slow to import

    plain, quoted = _with_placeholders(text)
    parser = DefaultFormulaParser(feature_flags={"twosided"})
    with _reporting_bad_syntax(text, "y ~ a + b*c, with no random effects"):
        tree = parser.get_ast(plain if "~" in plain else f"~ {plain}")
        Limits(columns=most_columns).check("columns", _most_terms(tree), "Expanded, the formula")
        sides = parser.get_terms_from_ast(tree, context={})
        left = list(getattr(sides, "lhs", []))
        right = sorted(sides.rhs if "rhs" in sides else sides.root, key=lambda term: len(term.factors))
        codes = [[factor.expr for factor in term.factors] for term in right]
        offsets = [code for term in codes for code in term if code.startswith("offset(")]
        if len(left) > 1 or (left and (len(left[0].factors) > 1 or left[0].factors[0].expr.startswith("cbind("))):
            raise InputError(
                "The formula must have one response. For k events in n trials, write I(k/n) and weigh by n."
            )
        if len(offsets) > 1 or any([offset] not in codes for offset in offsets):
            raise InputError("The formula may have one offset(...), as a term of its own. Add up several inside it.")
        terms = [term for term in codes if term != ["1"] and term != offsets]
        leaves = [_factor(code, quoted) for code in _leaves(tree) if code not in ("0", "1", *offsets)]
        return Formula(
            response=_factor(left[0].factors[0].expr, quoted) if left else None,
            terms=tuple(tuple(_factor(code, quoted) for code in term) for term in terms),
            offset=_restored(offsets[0][len("offset(") : -1], quoted) if offsets else None,
            has_intercept=["1"] in codes,
            mentioned=tuple(name for leaf in leaves for name in leaf.expression.columns),
        )


def parse_transform(text: str) -> Expression:
    """Return one transform, such as ``log(years)``."""
    plain, quoted = _with_placeholders(text)
    with _reporting_bad_syntax(text, "log(years)"):
        return expression_of(ast.parse(plain.strip(), mode="eval").body, quoted, text)


@contextmanager
def _reporting_bad_syntax(text: str, example: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the two parsers fail in many ways, such as by recursion on deep brackets
        cause = str(error).partition("\n")[0].partition(" (<unknown>")[0].rstrip(".")
        raise InputError(
            f"Cannot read {text[:100]!r}: {cause[:200]}. Write it like {example}. A name that has spaces or signs "
            "needs backticks around it."
        ) from error


def _with_placeholders(text: str) -> tuple[str, dict[str, str]]:
    """Return the text in Python's syntax, and the quoted name that each placeholder in it stands for."""
    placeholders: dict[str, str] = {}

    def respelled(match: re.Match[str]) -> str:
        name = match["ticked"] or match["called"] or match["keyword"]
        if name is None:
            return _SPELLINGS.get(match[0], match[0])
        is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        return name if is_plain else placeholders.setdefault(name, f"_quoted_{len(placeholders)}_")

    plain = _QUOTED_OR_RESPELLED.sub(respelled, text)
    return plain, {placeholder: name for name, placeholder in placeholders.items()}


def _restored(code: str, quoted: dict[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda match: f"`{quoted.get(match[0], match[0])}`", code)


def _nodes(tree: Any) -> list[Any]:
    """Return the nodes of formulaic's tree, each after its arguments. A long sum is too deep for recursion."""
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", ())
    return nodes[::-1]


def _leaves(tree: Any) -> list[str]:
    return [node.token for node in _nodes(tree) if not hasattr(node, "args")]


def _most_terms(tree: Any) -> int:
    """Return a bound on the terms that expanding the tree forms at any one time."""
    counts: dict[int, int] = {}
    for node in _nodes(tree):
        arguments = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = node.operator.symbol if arguments else None
        if symbol == "**":
            power = int(node.args[1].token)
            count = max(arguments[0] ** min(power, _HIGHEST_POWER), power)
        elif symbol == ":":
            count = arguments[0] * arguments[1]
        elif symbol == "*":
            count = sum(arguments) + arguments[0] * arguments[1]
        else:
            count = sum(arguments) or 1
        counts[id(node)] = min(count, 10**18)
    return max(counts.values()) - 2  # the response and the intercept are no columns


def _factor(code: str, quoted: dict[str, str]) -> Factor:
    """Return the factor that one operand of the formula spells."""
    text = _restored(code, quoted)
    if re.fullmatch(r"[^\W\d][\w.]*", code):
        name = quoted.get(code, code)
        return Factor(name, Expression(column=name))
    node = ast.parse(code, mode="eval").body
    if not (isinstance(node, ast.Call) and dotted_name(node.func) in _CATEGORY_FUNCTIONS and node.args):
        return Factor(text, expression_of(node, quoted, text))
    inner = _factor(ast.unparse(node.args[0]), quoted)
    if inner.expression.column is None:
        raise InputError(f"In the formula, {text[:100]} must name a column. For a comparison, write I(x > 1).")
    return Factor(inner.name, inner.expression, is_categorical=True, reference=_reference(node, node.args[1:], text))


def _reference(call: ast.Call, positional: list[ast.expr], text: str) -> str | None:
    """Return the level that a call names, as in C(x, ref='a') and C(x, Treatment('a')).

    ``positional`` has the call's positional arguments, without the column itself.
    """
    arguments = [*positional, *(each.value for each in call.keywords)]
    if not arguments:
        return None
    if len(arguments) == 1 and all(each.arg in _REFERENCE_KEYWORDS for each in call.keywords):
        (argument,) = arguments
        if isinstance(argument, ast.Constant):
            return str(argument.value)
        if isinstance(argument, ast.UnaryOp):  # a negative number
            return ast.unparse(argument)
        if dotted_name(argument) in _TREATMENT_CODINGS:
            return None
        if isinstance(argument, ast.Call) and dotted_name(argument.func) in _TREATMENT_CODINGS:
            return _reference(argument, argument.args, text)
    raise InputError(f"The formula cannot use {text[:100]}. Categories take a reference level alone: C(x, ref='a').")
