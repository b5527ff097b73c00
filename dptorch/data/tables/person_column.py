"""The column that names each row's person. Its ids are read exactly, and never pass through a float."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dptorch.data.dataset import Dataset
from dptorch.data.person_ids import Id, exact_ids, first_divided, person_numbers, repeat_warning, require_one_agent_each
from dptorch.data.tables.alignment import aligned, find_columns
from dptorch.data.tables.arrow_columns import text_column
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import ReadOptions, Table, fold
from dptorch.errors import InputError

_KEY = "data.id"
_NAME_OF_A_PERSON = re.compile(
    r"(^|[ .])(id|uid|uuid|pid|mrn)$|^id[ .]"
    r"|^(person|patient|subject|participant|user|customer|client|member|student|employee) ?(id|no|nr|nbr|number|key)?$"
)
_FIRST_ROUNDED_INTEGER = 2**53


def position_of_the_id(table: Table, options: ReadOptions) -> int | None:
    """Return the column that a reader must convert by ``id_column``, if any. One that is absent is reported later."""
    if options.person is None:
        return None
    schema = options.fixed_by or options.like
    with suppress(InputError):
        renamed = aligned(table, schema.layout, schema.target.name) if schema else table
        return renamed.find(options.person, _KEY)
    return None


def id_column(cells: Any) -> pa.Array:
    """Return cells of any type as the text of their ids."""
    return text_column(["" if id_ is None else str(id_) for id_ in exact_ids(cells)])


def require_no_other_use(table: Table, target: str, plan: Plan) -> None:
    """Raise an error if the ids would reach the model, as the target or as a feature."""
    position = _position(table, plan)
    name = table.names[position]
    if position in find_columns(table, [target]).values():
        raise InputError(f"Column {name!r} is both data.id and the target. Set data.target to another column.")
    if plan.schema and position in find_columns(table, [column.name for column in plan.schema.columns]).values():
        raise InputError(f"The schema has {name!r}, the data.id, as a feature. Remove it from the schema.")


def persons_of(tables: list[Table], plan: Plan) -> np.ndarray:
    """Return the person of each row, for one table after the other. A person in two of the tables is refused."""
    ids = [id_ for table in tables for id_ in _ids(table.columns[_position(table, plan)])]
    where = _cell_of_a_row(tables, plan)
    persons = person_numbers(ids, where)
    require_one_agent_each(persons, np.repeat(np.arange(len(tables)), list(map(len, tables))), where)
    return persons


def require_whole_persons(table: Table, owners: np.ndarray, persons: np.ndarray, plan: Plan) -> None:
    """Raise an error if the partition column gives a person's rows to several agents."""
    require_one_agent_each(persons, owners, _cell_of_a_row([table], plan))


def require_one_side_each(table: Table, persons: np.ndarray, test_rows: np.ndarray, plan: Plan) -> None:
    """Raise an error if the split column marks some of a person's rows for training and others for the test."""
    row = first_divided(persons, np.isin(np.arange(len(table)), test_rows))
    if row is not None:
        raise InputError(
            f"{table.where(row, _position(table, plan))} names a person with both training and test rows. Mark all of "
            "a person's rows alike in data.split_column, or give the test rows as data.test_path."
        )


def _ids(column: pa.Array) -> list[Id | None]:
    """Return each row's id, and read each different cell only once."""
    encoded = column.dictionary_encode()
    distinct = [*exact_ids(encoded.dictionary), None]
    return [distinct[position] for position in encoded.indices.fill_null(-1).to_numpy().tolist()]


def _position(table: Table, plan: Plan) -> int:
    assert plan.id is not None
    return table.find(plan.id, _KEY)


def _cell_of_a_row(tables: list[Table], plan: Plan) -> Callable[[int], str]:
    """Return a function from a row, counted through all the tables, to the place of its id."""

    def where(row: int) -> str:
        for table in tables:
            if row < len(table):
                break
            row -= len(table)
        return table.where(row, _position(table, plan))

    return where


def repeated_id_warnings(tables: list[Table], dataset: Dataset, plan: Plan) -> list[str]:
    """Return a warning if a run that protects single rows has several for one person. It stays in this process.

    Without data.id, it looks at the columns that are left out and are named like an id.
    """
    if plan.id is not None:
        return repeat_warning(f"the id {plan.id!r}", _most_rows(tables, plan.id), "set privacy.unit=person")
    other_uses = {fold(name) for name in (plan.partition_column, plan.split_column) if name}
    for name, role, _ in dataset.columns:
        words = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))  # patientId has two words
        if role == "left out" and fold(name) not in other_uses and _NAME_OF_A_PERSON.search(words):
            remedy = f"set privacy.unit=person and data.id={name}"
            warnings = repeat_warning(f"column {name!r}, which may name a person,", _most_rows(tables, name), remedy)
            if warnings:
                return warnings
    return []


def _most_rows(tables: list[Table], name: str) -> int:
    """Return the largest number of rows of one table that share a value in this column, which a table may lack."""
    most = 0
    for table in tables:
        with suppress(InputError):
            position = table.find(name, _KEY)
            cells = table.columns[position].drop_null()
            if not table.is_text(position):  # larger numbers may be equal only because they were rounded
                cells = cells.filter(pc.less(pc.abs(cells), float(_FIRST_ROUNDED_INTEGER)))
            most = max(most, pc.max(pc.value_counts(cells).field("counts")).as_py() or 0)
    return most
