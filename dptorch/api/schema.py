"""``make_schema``: a public schema from rows that the user says are public, or a template from a header."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dptorch.api.fit import ProblemLike
from dptorch.api.keywords import draft_of, unresolved
from dptorch.config.keys import Config
from dptorch.config.losses import task_of
from dptorch.data.schema import Schema, Target
from dptorch.data.tables import Plan, Table, fingerprint_of, likely_task, outline_of, tabular_dataset
from dptorch.errors import InputError
from dptorch.tasks.agents import site_inputs
from dptorch.tasks.learning.tables import plan_for, read_tables
from dptorch.tasks.reading import read_options
from dptorch.training.reports.reporter import Reporter, WarningReporter


def make_schema(
    data: Any,
    *,
    target: str | int | None = None,
    problem: ProblemLike | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Schema:
    """Return a public schema: the columns, categories, scaling and imputed values with which a table is encoded.

    A private run is ``certified`` only if its encoding owes nothing to its records. So ``data`` must be public or
    made-up rows, and never the private ones: the schema holds their exact means and categories. From a table with no
    rows it is a template, whose centres, scales and categories you fill in.

    Args:
        data: A pandas or Polars frame or a path, or a list of these.
        target: The target column, by name or position. The default is the last.
        problem: The problem that the schema is for. By default a target of text or of two values has classes, and any
            other is a number.
        out: A file to write the schema to, which the command line takes as ``data.schema``.
        options: The keywords of ``fit`` that say how a table is read, such as ``drop``, ``categorical`` and
            ``positive``.
    """
    draft = draft_of(problem or "linear", data, {"target": target, "out": out, **options})
    idle = [
        key for key in draft.given if not key.startswith(("data.", "problem.", "limits.", "out", "agents", "inference"))
    ]
    if idle:
        raise InputError(f"A schema does not depend on {idle[0]}. Leave it for fit.")
    is_task_given = problem is not None or "problem.loss" in draft.given
    return schema_of_settings(unresolved(draft), is_task_given, WarningReporter())


def schema_of_settings(config: Config, is_task_given: bool, reporter: Reporter) -> Schema:
    """Return the schema of the table that the settings name, and write it to any ``out``."""
    data = config.data
    if data.name != "file":
        raise InputError("A schema is made from a table: a data frame or a file, with public rows or just the header.")
    if data.schema or config.privacy.has_budget:
        raise InputError("schema reads public rows as they are. Leave data.schema and the budget for the run.")
    if config.privacy.ledger is not None:
        raise InputError(
            "schema reads public rows as they are, and cannot be charged to a ledger. For private rows, give a run "
            "data.schema=private and privacy.ledger."
        )
    out = Path(config.out).expanduser() if config.out else None
    if out is not None and out.exists():
        raise InputError(f"{out} exists already. Choose another out, or remove it.")

    options = replace(read_options(data, data.target, data.partition_column), may_be_empty=True)
    tables = read_tables(config, site_inputs(config, config.agents), options)
    with_rows = [table for table in tables if len(table)]
    if with_rows:
        schema = _from_rows(config, with_rows, is_task_given, reporter)
    else:
        schema = outline_of(tables[0], plan_for(config, task_of(config)))
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
        schema.save(out)
    return schema


def _from_rows(config: Config, tables: list[Table], is_task_given: bool, reporter: Reporter) -> Schema:
    task = task_of(config) if is_task_given else likely_task(tables, plan_for(config, "regression"))
    dataset = tabular_dataset(tables, _for_a_schema(plan_for(config, task)))
    assert dataset.schema is not None
    reporter.say(*(note.replace("rows to train and 0 to test", "rows") for note in dataset.notes))
    return replace(
        dataset.schema,
        target=_also_for_a_regression(dataset.schema.target, dataset.targets),
        source="public",
        made_from=fingerprint_of(dataset),
    )


def _for_a_schema(plan: Plan) -> Plan:
    """Return the plan for all the rows, without what each run settles for itself."""
    skips = plan.skip_unlabelled or plan.incomplete == "drop"
    return replace(plan, test_fraction=0.0, only_makes_a_schema=True, incomplete="fill", skip_unlabelled=skips)


def _also_for_a_regression(target: Target, codes: np.ndarray) -> Target:
    """Give classes that are numbers a centre and a scale, so that the schema serves a regression too."""
    are_numbers = all(label.lstrip("-").replace(".", "", 1).isdecimal() for label in target.classes)
    if not target.classes or target.positive or not are_numbers:
        return target
    values = np.array(target.classes, dtype=float)[codes]
    return replace(target, center=float(values.mean()), scale=float(values.std()))
