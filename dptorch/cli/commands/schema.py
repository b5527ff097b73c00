"""dptorch schema: a public schema from rows that the user says are public, or a template from a header."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.keys import Config
from dptorch.data.schema import Schema
from dptorch.data.tables.cells.labels import distinct
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.schema_template import outline_of
from dptorch.data.tables.table import Table
from dptorch.data.tables.tabular import tabular_dataset, target_name
from dptorch.errors import InputError
from dptorch.tasks.agents import site_files
from dptorch.tasks.learning.models.outputs import task_of
from dptorch.tasks.learning.tables import plan_for, read_tables
from dptorch.tasks.reading import read_options
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say

_FROM_ROWS = (
    "It holds these rows' exact means and categories, and a run with it counts them as public. If the rows are "
    "private, delete it: use public or made-up rows, or a file with the header alone."
)
_FROM_A_HEADER = (
    "It is a template. From public knowledge, give each number a typical center and fill, and a scale near its "
    'spread. Give each other column the type "category" and its "categories", and a target of labels its "classes".'
)


def schema_command(request: Request, world: World) -> int:
    config = compose(request)
    out, data = _checked_out(config), config.data
    options = replace(read_options(data, data.target, data.partition_column), may_be_empty=True)
    tables = read_tables(config, site_files(config, config.agents), options)
    is_task_given = bool(
        {"problem", "problem.loss", "problem.task", "problem._target_", "experiment"} & set(request.keys)
    )
    if with_rows := [table for table in tables if len(table)]:
        schema, advice = _from_rows(config, with_rows, is_task_given), _FROM_ROWS
    else:
        schema, advice = outline_of(tables[0], plan_for(config, task_of(config.problem))), _FROM_A_HEADER
    out.parent.mkdir(parents=True, exist_ok=True)
    schema.save(out)
    say(f"Wrote {out}. Pass it to a run as data.schema={out}.", advice)
    return 0


def _checked_out(config: Config) -> Path:
    if config.data.name != "file" or not (config.data.path and config.out):
        raise InputError("schema needs data.path=FILE, with public rows or just the header, and out=schema.json.")
    if config.data.schema or config.privacy.has_budget:
        raise InputError("schema reads public rows as they are. Leave data.schema and the budget for the run.")
    if (out := Path(config.out).expanduser()).exists():
        raise InputError(f"{out} exists already. Choose another out, or remove it.")
    return out


def _from_rows(config: Config, tables: list[Table], is_task_given: bool) -> Schema:
    task = task_of(config.problem) if is_task_given else _likely_task(config, tables)
    dataset = tabular_dataset(tables, replace(plan_for(config, task), test_fraction=0.0))
    assert dataset.schema is not None
    say(*(note.replace("rows to train and 0 to test", "rows") for note in dataset.notes))
    target = dataset.schema.target
    if target.classes and not target.positive and all(map(_is_a_float, target.classes)):  # it serves a regression too
        values = np.array(target.classes, dtype=float)[dataset.targets]
        target = replace(target, center=float(values.mean()), scale=float(values.std()))
    return replace(dataset.schema, target=target, source="public")


def _is_a_float(label: str) -> bool:
    return label.lstrip("-").replace(".", "", 1).isdecimal()


def _likely_task(config: Config, tables: list[Table]) -> str:
    position = target_name(tables[0], plan_for(config, "regression"))
    labels = {label for table in tables for label in distinct(table, table.find(position, "data.target"))[0]}
    is_text = sum(map(looks_numeric, labels)) <= len(labels) / 2
    return "multiclass" if is_text or len(labels) == 2 or config.data.positive else "regression"
