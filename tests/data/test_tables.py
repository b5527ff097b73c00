import csv
import gzip
import io
import json

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.sparse as sp
from helpers import read_rows, solution
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LinearRegression

from dptorch._utils.limits import Limits
from dptorch.data.partition import dirichlet_owners
from dptorch.data.tables import Plan, ReadOptions, read_source, tabular_dataset
from dptorch.data.tables.cells.numbers import read_numbers
from dptorch.data.tables.readers import parse_table

NAMES = ["größe", "dose, mg", "age", "score"]
ROWS = np.random.default_rng(0).normal(size=(30, 4)).round(2).tolist()


def text(rows=ROWS, names=NAMES, delimiter=",", point=".", end="\n", **dialect):
    file = io.StringIO()
    cells = [[str(cell).replace(".", point) for cell in row] for row in rows]
    csv.writer(file, delimiter=delimiter, lineterminator=end, **dialect).writerows([names] * bool(names) + cells)
    return file.getvalue()


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["Trial results"], [], NAMES, *ROWS]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def parquet():
    file = io.BytesIO()
    pa.parquet.write_table(pa.table(list(map(list, zip(*ROWS, strict=True))), NAMES), file)
    return file.getvalue()


FORMS = {
    "tabs": text(delimiter="\t").encode(),
    "spaces": text(delimiter=" ").replace(" ", "   ").replace(",   ", ", ").encode(),
    "european": text(delimiter=";", point=",", end="\r\n").encode("cp1252"),
    "quoted commas": text(point=",", quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "utf-16": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "old mac": text(end="\r").encode(),
    "title": ("Trial results, 2024\n\n,,,\n" + text(end="\n\n") + "Source: our lab\n").encode(),
    "padded title": ("sep=;\nTrial results;;;\n" + text(delimiter=";")).encode(),
    "trailing delimiter": text(end=",\n").encode(),
    "row numbers": text([[i, *row] for i, row in enumerate(ROWS)], ["", *NAMES]).encode(),
    "numpy": ("# " + text(names=["größe", "dose", "age", "score"], delimiter=" ")).encode(),
    "gzip": gzip.compress(text().encode()),
    "xlsx": workbook(),
    "parquet": parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values(tmp_path, form):
    (tmp_path / "table").write_bytes(FORMS[form])
    table = read_source(str(tmp_path / "table"), ReadOptions(), Limits())
    dataset = tabular_dataset([table], Plan("regression", target="SCORE", standard=False))
    assert np.column_stack([dataset.features, dataset.targets]).tolist() == ROWS
    assert dataset.names[0] == "größe"


@given(
    st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), min_size=2, max_size=12),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([None, ["a", "é", "c"]]),
)
def test_any_numbers_survive_any_dialect(rows, marks, encoding, end, names):
    rows = [*rows, [0.5] * 3]
    table = parse_table(text(rows, names, *marks, end).encode(encoding), "t", ReadOptions(), Limits())
    assert np.column_stack([read_numbers(table, column) for column in range(3)]).tolist() == rows


@given(st.lists(st.text('ab ,;"\n', min_size=1, max_size=6).map(lambda cell: f"x{cell}x"), min_size=3, max_size=9))
def test_any_quoted_text_survives(cells):
    content = text([[i + 0.5, cell, i] for i, cell in enumerate(cells)], ["a", "b", "c"]).encode()
    assert parse_table(content, "t", ReadOptions(), Limits()).columns[1].to_pylist() == cells


@pytest.mark.parametrize(
    "cells, expected",
    [
        (["1.234,5", "2.000", "?"], [1234.5, 2000, np.nan]),
        (["$1,200.50", "(3)", "NA"], [1200.5, -3, np.nan]),
        (["5%", "−1", ""], [0.05, -1, np.nan]),
    ],
)
def test_spellings_of_numbers(cells, expected):
    table = parse_table("".join(["a;b\n", *(f"{cell};1\n" for cell in cells)]).encode(), "t", ReadOptions(), Limits())
    np.testing.assert_array_equal(read_numbers(table, 0), expected)


@pytest.mark.parametrize(
    "no, yes", [("no", "Yes"), ("1", "2"), ("-1", "+1"), ("0.0", "1"), ("<=50K", ">50K."), ("normal", "abnormal")]
)
def test_labels(no, yes):
    table = parse_table(f"x,y\n1.5,{yes}\n2,{no}\n3,{yes.lower()}\n".encode(), "t", ReadOptions(), Limits())
    assert tabular_dataset([table], Plan("binary")).targets.tolist() == [1, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "content, more, words",
    [
        ("a,b\n1,2\n3,4\n5x,6\n", "", "row 4, column 'a': '5x' is not a finite number"),
        ("a,b\n1,2\ninf,4\n5,6\n", "", "row 3, column 'a'"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "", "row 3 has 2 cells"),
        ("a;b\n1,234;2\n5,678;3\n", "", "data.decimal"),
        ("a,b\n1,2\n3,\n5,6\n", "", "data.skip_unlabelled"),
        ('a,b\n1,2\n"3,4\n5,6\n7,8\n9,0\n1,1\n', "", "row 3"),
        ("a,b\n1,2\n3,4\n", "data.target=c", "no column 'c'"),
        ("a,b\n1,0\n2,1\n3,2\n", "problem=logistic", "3 classes"),
        ("a,b\n1,0\n2,1\n3,2\n", "agents=9", "more agents"),
        ("a,b\n1,0\n2,1\n3,2\n", "limits.rows=2", "limits.rows"),
        ("id,b\n" + "".join(f"u{i},{i}\n" for i in range(99)), "", "data.drop=[id]"),
        ("1 1:2 2:3\n0 1:x\n1 2:1\n", "", "row 2"),
        ("1 1:2 999999999:3\n", "", "limits.columns"),
        ("a,b\n", "", "no records"),
        ("", "", "empty"),
    ],
)
def test_bad_tables_are_refused_with_the_place(refused, work, content, more, words):
    (work / "t.csv").write_text(content)
    assert words in refused(f"run data.path=t.csv agents=1 data.test_fraction=0 {more}")
    assert not (work / "runs").exists()


def test_a_stray_byte_in_utf8_is_named(refused, work):
    (work / "t.csv").write_bytes(("a,b\n" + "Zürich,1\n" * 5).encode() + "Zürich,2".encode("cp1252"))
    assert "except in row 7" in refused("run data.path=t.csv")


@pytest.mark.slow
def test_an_oversized_archive_is_refused(refused, work):
    (work / "t.gz").write_bytes(gzip.compress(b"1,2\n" * 10**7))
    assert "limits.bytes" in refused("run data.path=t.gz limits.bytes=1000000")


@pytest.fixture
def patients(work, regression):
    features, targets = regression
    rows = [
        [*x[:2] * [10, 1] + 50, "=cmd()" if x[2] > 0 else "b", f"site{i % 3}", y]
        for i, (x, y) in enumerate(zip(features, targets, strict=True))
    ]
    (work / "t.csv").write_text(text(rows, ["@dose", "age", "kind", "site", "y"]))
    return rows


@pytest.mark.slow
def test_coefficients_and_predictions_are_in_the_files_units(run, work, patients):
    summary = run("data.path=t.csv problem.l1=0 data.test_fraction=0 data.partition_column=site rounds=500 out=fit")
    design = np.array([[dose, age, kind == "b"] for dose, age, kind, _, _ in patients])
    model = LinearRegression().fit(design, [row[-1] for row in patients])
    assert summary["agents"] == 3
    assert read_rows(work / "fit/coefficients.csv")[1][0] == "'@dose"
    np.testing.assert_allclose(solution(work / "fit", "coefficients.csv")[:2], model.coef_[:2], atol=1e-6)
    (work / "new.csv").write_text(text([row[2::-1] for row in patients], ["KIND", "age", "@dose"], ";", ","))
    run("run=fit data.path=new.csv out=new/predicted.csv", command="predict")
    np.testing.assert_allclose(
        np.array(read_rows(work / "new/predicted.csv")[1:], float)[:, 0], model.predict(design), atol=1e-5
    )


@pytest.mark.slow
def test_a_runs_schema_encodes_as_the_run_did(run, refused, work, patients):
    line = "data.path=t.csv algorithm=dgd privacy.epsilon=1 rounds=3 seed=0"
    first, again = run(f"{line} out=first"), run(f"{line} data.schema=first/schema.json")
    assert np.array_equal(solution(first["out"]), solution(again["out"]))
    assert "assignment" in str(run(f"{line} data.partition_column=site")["privacy"]["assumptions"])
    schema = json.loads((work / "first/schema.json").read_text())
    schema["columns"][0]["scale"] = 0
    (work / "edited.json").write_text(json.dumps(schema))
    assert "scale above 0" in refused(f"run {line} data.schema=edited.json")


@pytest.mark.slow
def test_a_wide_libsvm_file_stays_sparse(run, work):
    features = sp.random(200, 50_000, density=4e-4, format="csr", random_state=0)
    dump_svmlight_file(features, np.arange(200) % 2 * 2 - 1, "wide", zero_based=False)
    summary = run("data.path=wide problem=logistic algorithm=extra rounds=30 limits.cells=1000000 data.test_fraction=0")
    assert summary["metrics"]["objective"] < 0.4


def test_dirichlet_skew_grows_as_alpha_falls_and_leaves_no_agent_empty():
    labels = np.arange(1000) % 5
    tables = [np.histogram2d(dirichlet_owners(labels, 20, alpha), labels, (20, 5))[0] for alpha in (0.01, 100)]
    skews = [np.mean(table.max(1) / table.sum(1)) for table in tables]
    assert all(table.sum(1).min() > 0 for table in tables)
    assert skews[0] > 0.8
    assert skews[1] < 0.35


@pytest.mark.slow
def test_adult_as_published(run, shared):
    summary = run(
        "problem=logistic algorithm=extra rounds=400 "
        f"data.path={shared}/adult/adult.data data.test_path={shared}/adult/adult.test"
    )
    assert summary["metrics"]["test_accuracy"] >= 0.845


@pytest.mark.slow
def test_wine_reaches_scikit_learns_objective(run, shared):
    summary = run(f"problem.l1=0.02 data.path={shared}/wine/winequality-white.csv data.test_fraction=0 agents=8")
    assert summary["metrics"]["objective"] == pytest.approx(0.30344617, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("header", ["", "Survey\ngrade;town;x;y\n"])
@pytest.mark.parametrize("row, record", [(-1, "average;Bern;1;1"), (0, "good;;;1"), (1, "good;Bern;?;1")])
def test_with_a_schema_no_record_of_a_private_run_sways_the_reading(run, refused, work, header, row, record):
    rows = [f"{('good', 'average')[i % 2]};{('Zürich', 'Bern')[i % 3 > 0]};{i};{i % 5}" for i in range(21)]
    (work / "t.csv").write_text(header + "\n".join(rows), encoding="utf-8")
    run("data.path=t.csv out=schema.json", command="schema")
    rows[row] = record
    (work / "t.csv").write_text(header + "\n".join(rows), encoding="utf-8")
    line = "data.path=t.csv data.schema=schema.json algorithm=dgd privacy.epsilon=1 rounds=1 data.test_fraction=0"
    line += "" if header else " data.header=false"
    assert run(f"{line} agents=21")["privacy"]["guarantee"] == "certified"  # one agent for each of the 21 rows
    with open("t.csv", "ab") as file:
        file.write("\ngood;Zürich;1;1".encode("cp1252"))
    assert "data.encoding" in refused(f"run {line}")


def test_the_default_target_is_last_even_beside_numbered_columns():
    table = parse_table(text(names=["0", "1", "2", "label"]).encode(), "t", ReadOptions(), Limits())
    assert tabular_dataset([table], Plan("regression")).schema.target.name == "label"


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    ["algorithm=dgd privacy.epsilon=8", "algorithm=dp_dzoa problem=absolute", "problem=mlp problem.loss=mse_loss"],
)
def test_defaults_learn_a_target_that_is_far_from_unit_scale(run, line):
    assert run(f"data=diabetes seed=0 {line}")["metrics"]["test_mse"] < 4300  # the target's variance is 5,900
