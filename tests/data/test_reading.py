"""What each row and column is taken for. The clean table's coefficients are exactly 0.1 and 2."""

import csv
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

LINE = "problem=lasso problem.l1=0 data.test_fraction=0 algorithm=newton data.path=t.csv"


@pytest.fixture
def clean(work):
    generator = np.random.default_rng(3)
    frame = pd.DataFrame({"age": generator.integers(20, 80, 60), "dose": generator.uniform(1, 9, 60).round(1)})
    return frame.assign(y=(0.1 * frame.age + 2 * frame.dose).round(2))


@pytest.fixture
def fitted(run):
    def call(content, *more):
        with open("t.csv", "w", encoding="utf-8") as file:
            file.write(content if isinstance(content, str) else content.to_csv(index=False))
        out = run(LINE, *more)["out"]
        return dict(pd.read_csv(out / "coefficients.csv", keep_default_na=False).iloc[:, :2].to_numpy()), out

    return call


def is_clean(coefficients):
    return [coefficients["age"], coefficients["dose"]] == pytest.approx([0.1, 2], abs=1e-6)


def categories(out):
    return {c["name"]: c.get("categories") for c in json.loads((out / "schema.json").read_text())["columns"]}


def predictions(run, out, text, *more):
    with open("new.csv", "w") as file:
        file.write(text)
    run(f"run={out} data.path=new.csv out={out}/p.csv", *more, command="predict")
    with open(out / "p.csv") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize("names", [range(100, 400, 5), [f"case {i}" for i in range(60)]])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_a_header_one_cell_short_means_row_names(clean, fitted, names, delimiter):
    text = clean.set_axis(list(names)).to_csv(sep=delimiter, index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    coefficients, _ = fitted(text, "data.target=y")
    assert is_clean(coefficients)
    assert len(coefficients) == 3


def test_a_header_of_years_is_a_header(clean, fitted):
    coefficients, _ = fitted(clean.set_axis([2019, 2020, 2021], axis=1))
    assert [coefficients["2019"], coefficients["2020"]] == pytest.approx([0.1, 2], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["All regions", "", "合计", "Total"])
@pytest.mark.parametrize("place", [0, 25, 60])
def test_a_row_of_totals_is_known_by_its_values(clean, fitted, capsys, name, place):
    clean["y"] += 1
    clean.insert(0, "region", ["north", "south"] * 30)
    total = pd.DataFrame([[name, *clean.iloc[:, 1:].sum()]], columns=clean.columns)
    coefficients, _ = fitted(pd.concat([clean[:place], total, clean[place:]]))
    assert is_clean(coefficients)
    assert f"skipped row {place + 2}," in capsys.readouterr().out


def test_subtotals_are_skipped(clean, fitted, capsys):
    parts = [block for part in (clean[:20], clean[20:]) for block in (part, part.sum().to_frame().T)]
    fitted(pd.concat([*parts, clean.sum().to_frame().T]))
    assert "60 rows to train" in capsys.readouterr().out


def test_no_record_is_dropped_for_a_word(clean, fitted, capsys):
    clean.insert(0, "rating", ["good", "poor"] * 28 + ["total", "average", "mean", "sum"])
    fitted(clean)
    assert "60 rows to train" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("marker", [".", ".a", "#DIV/0!", "#NULL!"])
def test_a_column_of_mostly_gaps_stays_numeric(clean, fitted, marker):
    _, out = fitted(clean.assign(dose=[str(d) if i % 3 == 0 else marker for i, d in enumerate(clean.dose)]))
    dose = json.loads((out / "schema.json").read_text())["columns"][1]
    assert dose["type"] == "number"
    assert dose["fill"] == pytest.approx(clean.dose[::3].mean())


@pytest.mark.slow
def test_the_user_says_what_is_missing(clean, fitted, run):
    clean.insert(0, "region", ["NA", "EU", "-99"] * 20)
    clean["y"] += 5 * (clean.region == "NA")
    _, out = fitted(clean, "data.missing=[-99]")
    assert categories(out)["region"] == ["EU", "NA", "(missing)"]
    (row,) = predictions(run, out, "region,age,dose\nNA,10,1\n")
    assert float(row["prediction"]) == pytest.approx(8)


@pytest.mark.slow
def test_a_unit_is_taken_off_and_two_are_refused(clean, fitted, refused):
    coefficients, _ = fitted(clean.assign(dose=[f"{d} mg" for d in clean.dose]))
    assert is_clean(coefficients)
    clean.assign(dose=[f"{d} {'mg' if i % 2 else 'g'}" for i, d in enumerate(clean.dose)]).to_csv("t.csv", index=False)
    assert "'dose' holds numbers" in refused(f"run {LINE}")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%dT00:00:00Z"])
def test_dates_are_one_feature_in_days(clean, fitted, form):
    days = pd.Timestamp("2023-01-01") + pd.to_timedelta(clean.age, "D")
    coefficients, _ = fitted(clean.assign(age=days.dt.strftime(form)))
    assert is_clean(coefficients)


@pytest.mark.slow
def test_dates_with_two_readings_need_a_key(clean, fitted, refused):
    frame = clean.assign(age=[f"{i % 12 + 1}/1/2024" for i in range(60)], y=np.arange(60) % 12 * 0.1 + 2 * clean.dose)
    assert is_clean(fitted(frame, "data.day_first=true")[0])
    assert "data.day_first" in refused(f"run {LINE}")


@pytest.mark.slow
def test_identifiers_are_named_all_at_once(clean, fitted, refused, capsys):
    clean.insert(0, "zip", np.random.default_rng(0).integers(10000, 99999, 60))
    clean.insert(0, "patient_id", np.random.default_rng(1).permutation(5000)[:60])
    fitted(clean)
    assert "data.drop=[patient_id,zip]" in capsys.readouterr().out
    for name in ("ticket", "name"):
        clean.insert(0, name, [f"{name}-{i}" for i in range(60)])
    clean.to_csv("t.csv", index=False)
    assert "data.drop=[name,ticket,patient_id,zip]" in refused(f"run {LINE}")


@pytest.mark.slow
def test_categories_match_by_one_rule(clean, fitted, run, capsys):
    clean.insert(0, "blood", ["A", "a ", "B-", "B+", "A", "b-"] * 10)
    clean.insert(0, "code", ["250.1", "250.10", "008", "8", "V58"] * 12)
    clean["y"] += 3 * clean.blood.isin(["B-", "b-"]) + (clean.code == "250.10")
    _, out = fitted(clean, "data.categorical=[code]")
    assert [len(categories(out)[name]) for name in ("code", "blood")] == [5, 3]
    assert "merged spellings: blood" in capsys.readouterr().out
    rows = predictions(run, out, "code,blood,age,dose\n250.1, b-,0,0\n250.10,a,0,0\n8,B,0,0\n")
    assert [float(row["prediction"]) for row in rows[:2]] == pytest.approx([3, 1], abs=1e-6)
    assert "unlisted categories, left at 0: blood (1)" in capsys.readouterr().out


def test_categories_that_look_alike_get_a_warning(clean, fitted, capsys):
    clean.insert(0, "smoker", ["never", "former"] * 29 + ["never", "never."])
    fitted(clean)
    assert "though alike: smoker (never. and never)" in capsys.readouterr().out


def test_predict_writes_a_row_for_each_row(clean, fitted, run):
    _, out = fitted(clean)
    rows = predictions(run, out, "key,age,dose\n007,30,2\n,,\nc,,\nd,60,4\n", "data.id=key")
    assert [row["key"] for row in rows] == ["007", "", "c", "d"]
    assert [float(row["prediction"]) for row in rows] == pytest.approx([7, clean.y.mean(), clean.y.mean(), 14])
    (out / "p.csv").unlink()
    assert [row["row"] for row in predictions(run, out, "age,dose\n1,1\n,\n2,2\n")] == ["1", "2", "3"]


def test_each_column_has_its_reason(clean, fitted):
    clean.insert(0, "sex", ["f", "m"] * 30)
    report = pd.read_csv(fitted(clean)[1] / "columns.csv")
    assert report.iloc[:, 1].tolist() == ["category", "number", "number", "target"]
    assert report.notna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "encoding"),
    [(["从不吸烟", "已经戒烟", "现在吸烟"], "gbk"), (["서울특별시", "부산광역시", "제주도 서귀포"], "cp949")],
)
def test_chinese_is_told_from_korean(clean, run, labels, encoding):
    clean.insert(0, "kind", labels * 20)
    clean.to_csv("t.csv", index=False, encoding=encoding)
    assert set(categories(run(LINE)["out"])["kind"]) == set(labels)


def test_a_number_is_no_class(clean, refused):
    clean.to_csv("t.csv", index=False)
    assert "data.target" in refused("run problem=logistic data.path=t.csv")


def test_rows_of_other_statistics_are_skipped(clean, fitted, capsys):
    summaries = clean.agg(["mean", "median", "std", "max"]).round(2).reset_index(names="ward")
    clean.insert(0, "ward", ["a", "b"] * 30)
    assert is_clean(fitted(pd.concat([clean[:30], summaries[:1], clean[30:], summaries[1:]]))[0])
    assert "60 rows to train" in capsys.readouterr().out


@pytest.fixture
def public(work):
    columns = [{"name": "ward", "type": "category", "categories": ["north", "south"]}, {"name": "age"}]
    (work / "s.json").write_text(json.dumps({"target": {"name": "y"}, "columns": columns}))
    return "run algorithm=dgd privacy.epsilon=1 rounds=1 data.schema=s.json data.path="


def test_a_private_run_refuses_a_row_that_is_only_called_a_total(clean, public, refused):
    clean.assign(ward=["north"] * 59 + ["Total"]).to_csv("t.csv", index=False)
    assert "data.totals=false" in refused(f"{public}t.csv")


def test_with_a_schema_one_unlabelled_code_changes_no_other_record(clean, public, run, capsys):
    labels = {"ward": {1: "north", 2: "south"}}
    pyreadstat.write_sav(clean.assign(ward=[1, 2] * 29 + [9, 1]), "t.sav", variable_value_labels=labels)
    run(f"{public[4:]}t.sav data.test_fraction=0")
    assert "unlisted categories, left at 0: ward (1)" in capsys.readouterr().out


def test_a_learned_schema_guesses_no_row_names(clean, refused):
    clean.to_csv("t.csv", index_label=False)
    assert "no heading" in refused("run data.path=t.csv data.schema=private privacy.epsilon=100")
