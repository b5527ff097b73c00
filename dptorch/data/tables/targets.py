"""The target column: which one it is, which rows have it, and whether it fits the task."""

import re
from dataclasses import replace

import numpy as np

from dptorch.data.formulas.parsing import parse_formula, with_every_column
from dptorch.data.schema import Schema, Target
from dptorch.data.tables.alignment import position_of
from dptorch.data.tables.cells.labels import SIGNS, distinct, target_with_classes
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.errors import NumericTarget
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table
from dptorch.errors import InputError, listed

_PROPORTION = re.compile(r"1|0(\.\d+)?|[\d.]+e-\d+")
_PLAUSIBLE_CLASSES = 20  # so many are accepted however few the rows are


def target_name(table: Table, plan: Plan) -> str:
    """Return the target's name. By default it is the last column that is not the split, the weights or the offset."""
    if plan.target:
        return table.name_of(plan.target, "data.target")
    others = replace(plan, drop=(), partition_column=None).other_columns(table, None)
    return (others or table.names)[-1]


def likely_task(tables: list[Table], plan: Plan) -> str:
    """Return ``multiclass`` for a target of mostly text, of two values or with positive labels, or ``regression``."""
    response = parse_formula(with_every_column(plan.formula, []), plan.limits).response if plan.formula else None
    if response is not None and response.expression.column is None:
        return "multiclass" if response.expression.is_a_comparison else "regression"
    name = target_name(tables[0], plan) if response is None else response.name
    labels = {label for table in tables for label in distinct(table, table.find(name, "data.target"))[0]}
    is_text = sum(map(looks_numeric, labels)) <= len(labels) / 2
    return "multiclass" if is_text or len(labels) == 2 or plan.positive else "regression"


def labelled_rows(table: Table, name: str, plan: Plan, notes: list[str]) -> Table:
    """Return the rows that have a target, and raise an error if some have none and the plan does not skip them."""
    column = position_of(table, name)
    is_missing = table.is_missing(column)
    if not is_missing.any():
        return table
    count = is_missing.sum()
    if not plan.skip_unlabelled or is_missing.all():
        raise InputError(
            f"{table.where(int(is_missing.argmax()), column)}: the target is missing, in {count:,} rows in "
            "all. Check data.target, fill them in, or leave them out with data.skip_unlabelled=true."
        )
    notes.append(f"{table.source}: skipped {count:,} rows with no target: {listed(table.lines[is_missing])}")
    return table.take(np.flatnonzero(~is_missing))


def infer_target(tables: list[Table], name: str, plan: Plan) -> Target:
    """Return the target with the classes that the tables hold, or with none for a regression."""
    if plan.task == "regression":
        return Target(name)
    cells = [cell for table in tables for cell in distinct(table, position_of(table, name))[0]]
    labels = set(cells)
    if plan.task == "binary" and not plan.positive and plan.weights and _any_site_has_shares(labels, plan):
        raise NumericTarget(f"The target {name!r} holds proportions. Fit them with problem.loss=binomial.")
    if plan.apart:  # a site may lack a class, so only a fixed rule gives all sites the same codes
        if plan.task != "binary" or not (plan.positive or labels <= SIGNS):
            raise InputError("Sites must code the labels alike. Give them one data.schema, or set data.positive.")
        positive = list(plan.positive) or ["1"]
        return target_with_classes(name, [*cells, *positive], plan.task, positive, plan.limits)
    if not plan.positive:
        if plan.task == "binary" and len(labels) > 2 and _are_shares(labels):
            raise NumericTarget(
                f"The target {name!r} holds shares, and not two classes. Check data.target and problem, or give the "
                "numbers of trials as data.weights."
            )
        if len(labels) > max(sum(map(len, tables)) / 2, _PLAUSIBLE_CLASSES):
            raise InputError(
                f"The target {name!r} has {len(labels):,} different values, too many to be classes. Check data.target. "
                "For a number, use problem=lasso, or problem.loss=mse_loss with a network."
            )
    return target_with_classes(name, cells, plan.task, plan.positive, plan.limits, plan.declared_order(tables[0], name))


def _any_site_has_shares(labels: set[str], plan: Plan) -> bool:
    return any(plan.pooled([_are_shares(labels)]))


def _are_shares(labels: set[str]) -> bool:
    return all(map(_PROPORTION.fullmatch, labels)) and not labels <= SIGNS


def schema_for_task(schema: Schema, task: str) -> Schema:
    """Return the schema, and raise an error unless its target fits the task.

    Classes that are numbers, such as 0 and 1, serve a regression too.
    """
    target = schema.target
    count = len(target.labels)
    if task == "regression" and count and not target.positive and all(map(looks_numeric, target.classes)):
        return replace(schema, target=replace(target, classes=[]))
    fits = {"regression": count == 0, "binary": count == 2, "multiclass": count >= 2}
    if not fits[task]:
        if not count:
            raise NumericTarget(
                f"The schema takes the target for a number, which does not fit a {task} problem. Make the schema "
                "with the problem that you will fit, or list the target's classes in it."
            )
        raise InputError(
            f"The schema gives the target {count} classes, which does not fit a {task} problem. Change the "
            "problem, or the target's classes and positive labels in the schema."
        )
    return schema
