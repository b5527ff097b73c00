"""Which rows of a table train and which test, and which agent a column assigns each row to."""

import re

import numpy as np

from dptorch.data.dataset import hold_out
from dptorch.data.person_ids import hold_out_persons
from dptorch.data.tables.cells.labels import distinct, in_order
from dptorch.data.tables.person_column import persons_of, require_one_side_each
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.table import Table, fold
from dptorch.errors import InputError, listed

_TRAINING_WORD = re.compile(r"train(ing)?|learn(ing)?", re.I)
_TEST_WORD = re.compile(r"test(ing)?|val(id\w*)?|dev|hold.?out|eval\w*", re.I)
_YES = {"t", "true", "1", "y", "yes"}
_NO = {"f", "false", "0", "n", "no"}
_TRAINS, _UNCLEAR, _TESTS = 1, 0, -1


def train_test_split(tables: list[Table], plan: Plan, notes: list[str]) -> tuple[list[Table], list[Table]]:
    """Return each table's training rows, and the test rows of the tables that have any."""
    if not (plan.test_fraction or plan.split_column):
        return tables, []
    train = []
    test = []
    for table in tables:
        train_rows, test_rows = _split(table, plan, notes)
        train.append(table.take(train_rows))
        if len(test_rows):
            test.append(table.take(test_rows))
    return train, test


def _split(table: Table, plan: Plan, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return one table's training rows and test rows. A person who is protected lies on one side."""
    if plan.split_column is None:
        if plan.protects_persons:
            return hold_out_persons(persons_of([table], plan), plan.test_fraction, plan.seed)
        return hold_out(len(table), plan.test_fraction, plan.seed)
    name = table.name_of(plan.split_column, "data.split_column")
    _require_no_feature(name, plan)
    train_rows, test_rows = _split_by_column(table, name, notes)
    if plan.protects_persons:
        require_one_side_each(table, persons_of([table], plan), test_rows, plan)
    return train_rows, test_rows


def _require_no_feature(name: str, plan: Plan) -> None:
    if plan.schema and fold(name) in (fold(column.name) for column in plan.schema.columns):
        raise InputError(f"The schema has {name!r}, the data.split_column, as a feature. Remove it from the schema.")


def _split_by_column(table: Table, name: str, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the training rows and the test rows. Yes means training, unless the column's name is like ``is_test``."""
    column = table.names.index(name)
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    yes_means_test = any(map(_TEST_WORD.fullmatch, words)) and not any(map(_TRAINING_WORD.fullmatch, words))
    cells, positions = distinct(table, column)
    sides = np.array([*(_side(cell, yes_means_test) for cell in cells), _UNCLEAR])[positions]
    if (sides == _UNCLEAR).any():
        raise InputError(
            f"{table.where(int(np.argmax(sides == _UNCLEAR)), column)} does not say whether the row trains. "
            "data.split_column takes train or test, true or false, yes or no, or 1 or 0."
        )
    train_rows = np.flatnonzero(sides == _TRAINS)
    if not len(train_rows):
        raise InputError(f"Column {name!r} of {table.source} marks no row for training. Check data.split_column.")
    notes.append(f"{table.source}: the rows that train have {name} = {cells[positions[train_rows[0]]]}")
    return train_rows, np.flatnonzero(sides == _TESTS)


def _side(cell: str, yes_means_test: bool) -> int:
    """Return the side of the split that a cell names."""
    if cell.lower() in _YES:
        return _TESTS if yes_means_test else _TRAINS
    if cell.lower() in _NO:
        return _TRAINS if yes_means_test else _TESTS
    if _TRAINING_WORD.fullmatch(cell):
        return _TRAINS
    return _TESTS if _TEST_WORD.fullmatch(cell) else _UNCLEAR


def owners_by_column(table: Table, name: str, notes: list[str]) -> np.ndarray:
    """Return each row's agent. There is one agent for each value of the column, in the order of the values."""
    column = table.find(name, "data.partition_column")
    cells, positions = distinct(table, column)
    if (positions < 0).any():
        raise InputError(f"{table.where(int(positions.argmin()), column)} is empty, so the row has no agent. Fill it.")
    agents = _agents_by_value(cells)
    notes.append(f"agents, by {table.names[column]!r}: {listed(agents)}")
    return np.array([agents[cell] for cell in cells])[positions]


def _agents_by_value(cells: list[str]) -> dict[str, int]:
    return {value: agent for agent, value in enumerate(in_order(list(set(cells))))}


def owners_of_test_rows(train: Table, test: Table, name: str) -> np.ndarray:
    """Return each test row's agent by the same column. A value that no training row has goes to the first agent."""
    column = train.find(name, "data.partition_column")
    agents = _agents_by_value(distinct(train, column)[0])
    cells, positions = distinct(test, column)
    return np.array([*(agents.get(cell, 0) for cell in cells), 0])[positions]
