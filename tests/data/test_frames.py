"""A data frame gives the data set that the same table gives as a file."""

from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dptorch._utils.limits import Limits
from dptorch.config.keys import Config, Data, Privacy
from dptorch.config.objects import IN_MEMORY, Objects
from dptorch.data.schema import Column, Schema, Target
from dptorch.data.tables import TODAYS_RULES, Frame, is_frame
from dptorch.errors import InputError
from dptorch.tasks.learning.tables import table_dataset

ROWS = 24
Y = np.random.default_rng(0).normal(size=ROWS).round(2)
STEPS = np.random.default_rng(1).permutation(ROWS)
MOMENTS = pd.Timestamp("2021-03-20") + pd.to_timedelta(STEPS * 31, "h")
LONG = 2**60


def repeated(*cells, dtype=None):
    return pd.Series([cells[row % len(cells)] for row in range(ROWS)], dtype=dtype)


COLUMNS = {
    "object": repeated("a", " b", None, "NA", np.nan, "Zürich", dtype=object),
    "string": repeated("a", "b", pd.NA, dtype="string"),
    "category": repeated("a", "b", None, dtype="category"),
    "category of numbers": repeated(1, 5, None, dtype="category"),
    "Int64": repeated(1, 7, pd.NA, dtype="Int64"),
    "boolean": repeated(True, False, pd.NA, dtype="boolean"),
    "Float64": repeated(1.234, 2.5, pd.NA, dtype="Float64"),
    "bool": repeated(True, False),
    "datetime": pd.Series(MOMENTS).where(STEPS > 2),
    "datetime with a zone": pd.Series(MOMENTS.tz_localize("UTC").tz_convert("Europe/Oslo").as_unit("ns")),
    "date": repeated(date(2020, 1, 2), date(1960, 5, 17), None),
    "Decimal": repeated(Decimal("1.25"), Decimal("3.00"), None),
    "numbers as text": repeated("1,5", "2,25", "?"),
    "empty": repeated(None),
}
ONLY_AS_CSV = {
    "numbers and markers": repeated(1, 2.5, "?", None, pd.NaT, pd.NA, np.float64(4)),
    "numbers and their text": repeated(1, "2.5", Decimal("0.5")),
    "numbers and words": repeated("a", "b", "c", 1, 2.5, True),
    "dates and their text": repeated(date(2020, 1, 2), "2021-05-06", pd.Timestamp("2022-01-01 12:00")),
    "intervals": pd.Series(pd.cut(STEPS, 3)).cat.as_unordered(),
    "months": pd.Series(pd.period_range("2020-01", periods=ROWS, freq="M")),
    "sparse": repeated(0.0, 0.0, 1.5).astype("Sparse[float]"),
}


def load(source, schema=None, test=None, epsilon=None, **keys):
    """Return the data set of a path, a frame, or a list of these with one for each agent."""
    sources = [Frame(own) if is_frame(own) else str(own) for own in (source if isinstance(source, list) else [source])]
    table = sources[0] if isinstance(sources[0], Frame) else None
    data = Data("file", IN_MEMORY if table else sources[0], **({"test_fraction": 0.0} | keys))
    if schema is not None:
        data.schema = schema if isinstance(schema, str) else IN_MEMORY
    if test is not None:
        data.test_path = IN_MEMORY
    objects = Objects(table, None if test is None else Frame(test), schema if isinstance(schema, Schema) else None)
    config = Config(data=data, privacy=Privacy(epsilon=epsilon), objects=objects)
    return table_dataset(config, "regression", sources if len(sources) > 1 else None, None, TODAYS_RULES, None)


def with_target(column):
    return pd.DataFrame({"x": column, "other": np.sqrt(STEPS), "y": Y})


def assert_same(dataset, expected):
    np.testing.assert_array_equal(dataset.features, expected.features)
    np.testing.assert_array_equal(dataset.targets, expected.targets)
    assert [name.lower() for name in dataset.names] == [name.lower() for name in expected.names]


def assert_reads_as_csv(frame, folder, **keys):
    frame.to_csv(folder / "t.csv", index=False)
    assert_same(load(frame, **keys), load(folder / "t.csv", **keys))


@pytest.mark.parametrize("kind", COLUMNS | ONLY_AS_CSV)
def test_a_pandas_column_is_read_as_in_a_csv_file(tmp_path, kind):
    frame = with_target((COLUMNS | ONLY_AS_CSV)[kind])
    before = frame.copy(deep=True)
    assert_reads_as_csv(frame, tmp_path)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("library", ["pandas", "arrow", "polars", "lazy polars"])
def test_a_frame_is_read_as_its_parquet_file(tmp_path, library):
    frame = pd.DataFrame(COLUMNS | {"y": Y})
    frame.to_parquet(path := tmp_path / "t.parquet")
    if library == "arrow":
        frame = pa.Table.from_pandas(frame.set_axis(STEPS))
    elif library != "pandas":
        polars = pytest.importorskip("polars")
        frame = polars.read_parquet(path).with_columns(polars.col("string").cast(polars.Enum(["a", "unused", "b"])))
        frame = frame.lazy() if library == "lazy polars" else frame
    dataset, expected = load(frame), load(path)
    assert_same(dataset, expected)
    assert dataset.schema == expected.schema


def test_the_index_is_never_a_feature():
    frame = with_target(STEPS)
    assert_same(load(frame.set_axis(pd.Index(STEPS, name="patient"))), load(frame))


@pytest.mark.parametrize(
    "names", [[2019, 2020, 2021], ["a", "a", "y"], pd.MultiIndex.from_tuples([("a", "u"), ("a", "v"), ("y", "u")])]
)
def test_columns_are_named_as_in_a_csv_file(tmp_path, names):
    assert_reads_as_csv(with_target(STEPS).set_axis(names, axis=1), tmp_path)


def test_a_frame_without_names_takes_its_target_by_position():
    array = with_target(STEPS).to_numpy()
    dataset = load(pd.DataFrame(array), target="1", scale="none")
    np.testing.assert_array_equal(dataset.targets, array[:, 1])
    np.testing.assert_array_equal(dataset.features, array[:, [0, 2]])


def test_a_duration_is_a_number_of_days():
    dataset = load(with_target(repeated(timedelta(hours=36), timedelta(days=2))), scale="none")
    assert dataset.features[:2, 0].tolist() == [1.5, 2]


def test_a_float_among_decimal_commas_keeps_its_value():
    assert load(with_target(repeated(1.234, "2,5")), scale="none").features[:2, 0].tolist() == [1.234, 2.5]


@pytest.mark.parametrize("convert", [lambda frame: frame, pa.Table.from_pandas])
@pytest.mark.parametrize("cell", [[1, 2], {"a": 1}])
def test_a_nested_column_is_refused_unless_it_is_left_out(convert, cell):
    frame = convert(with_target(repeated(cell)))
    with pytest.raises(InputError, match="'x' of the data frame holds lists or structs"):
        load(frame)
    assert load(frame, drop=["X"]).names == ["other"]
    assert load(frame, Schema([Column("other")], Target("y"))).names == ["other"]


@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64", "category", object])
def test_long_integers_stay_apart_as_categories(dtype):
    frame = with_target(repeated(LONG, LONG + 1, 3, dtype=dtype))
    assert load(frame, categorical=["x"]).names[:3] == ["x=3", f"x={LONG}", f"x={LONG + 1}"]


def test_long_integers_that_pandas_has_rounded_are_refused_as_categories():
    frame = with_target(repeated(LONG, LONG + 1, np.nan))
    schema = Schema([Column("x", "category", categories=[str(LONG)])], Target("y"), matching="exact")
    with pytest.raises(InputError, match=r"beyond 2\*\*53"):
        load(frame, categorical=["x"])
    with pytest.raises(InputError, match=r"beyond 2\*\*53"):
        load(frame, schema)


@pytest.mark.parametrize("decimal", [".", ","])
@pytest.mark.parametrize(
    ("column", "cells", "replacements"),
    [
        (Column("x"), [1.234, 2, -99, 1e-7], [None, "?", "5", Decimal(1), LONG]),
        (Column("x", "category", categories=["1", "2"]), [1, 2, -99], [np.nan, 0.5, "a", True, LONG]),
        (Column("x", "category", categories=["1.234", "0.3"]), [1.234, 0.1 + 0.2], [None, "1,5"]),
        (Column("x", "category", categories=[str(10**15 + 1)]), [10**15 + 1, 10**15 + 2], [np.nan, "a"]),
        (Column("x", "category", categories=["True", "False"]), [True, False], [None, np.nan, 1, "a"]),
        (Column("x", "category", categories=["2021-03-20"]), [pd.Timestamp("2021-03-20")], [MOMENTS[1], "a"]),
        (Column("x", "date"), list(MOMENTS), [pd.NaT, "2020-01-01", pd.Timestamp(1, tz="Asia/Tokyo")]),
    ],
)
def test_with_a_schema_one_record_does_not_change_the_encoding_of_another(column, cells, replacements, decimal):
    schema = Schema([column], Target("y"), decimal=decimal, source="public", missing=["?", "-99"], matching="exact")
    others = repeated(*cells, dtype=object).tolist()[1:]
    expected = load(with_target([cells[0], *others]), schema, epsilon=1.0).features
    assert expected.any()
    for replacement in replacements:
        dataset = load(with_target([replacement, *others]), schema, epsilon=1.0)
        np.testing.assert_array_equal(dataset.features[1:], expected[1:])


def test_a_private_run_guesses_no_header_of_a_frame():
    frame = pd.DataFrame(with_target(STEPS).to_numpy())
    schema = Schema([Column("x")], Target("y"), ["x", "other", "y"], source="public")
    assert load(frame, schema, epsilon=1.0).assumptions == []
    assert load(with_target(STEPS)[["x", "y"]], "private", epsilon=1.0).names == ["x"]


def test_a_row_of_totals_is_skipped_or_with_a_budget_refused():
    frame = with_target(STEPS).abs()
    frame.loc[ROWS] = frame.sum()
    dataset = load(frame)
    assert len(dataset) == ROWS
    with pytest.raises(InputError, match="data.totals=false"):
        load(frame, replace(dataset.schema, source="public"), epsilon=1.0)


def test_agents_may_mix_frames_and_files_and_the_test_rows_may_be_a_frame(tmp_path):
    frame = with_target(COLUMNS["object"])
    frame[10:].to_csv(tmp_path / "t.csv", index=False)
    dataset = load([frame[:10], tmp_path / "t.csv"], test=frame[:5])
    assert_same(dataset, load(frame))
    assert np.bincount(dataset.owners).tolist() == [10, ROWS - 10]
    np.testing.assert_array_equal(dataset.test[0], dataset.features[:5])


def test_the_limits_hold_for_a_frame():
    config = Config(data=Data("file", IN_MEMORY), limits=Limits(rows=5), objects=Objects(Frame(with_target(STEPS))))
    with pytest.raises(InputError, match=r"limits\.rows"):
        table_dataset(config, "regression", None, None, TODAYS_RULES, None)


@pytest.mark.parametrize(("frame", "words"), [(pd.DataFrame(), "no columns"), (with_target(STEPS)[:0], "no rows")])
def test_an_empty_frame_is_refused(frame, words):
    with pytest.raises(InputError, match=words):
        load(frame)
