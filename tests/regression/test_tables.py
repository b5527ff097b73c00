"""Tables that once gave wrong coefficients in silence. The right values are log odds ratios of their counts."""

import math
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from cohorts import assert_as_statsmodels, by_statsmodels, cohort

import dptorch as dp

pytestmark = pytest.mark.filterwarnings("ignore")


def counted(columns, *groups):
    """Makes a frame with the outcome y, from groups of (cells..., events, non-events)."""
    rows = [(*cells, y) for *cells, events, others in groups for y in [1] * events + [0] * others]
    return pd.DataFrame(rows, columns=[*columns, "y"])


def assert_effect(result, name, exposed, unexposed):
    assert result.coefficients[name] == pytest.approx(math.log(exposed[0] / exposed[1] * unexposed[1] / unexposed[0]))
    error = math.sqrt(sum(1 / count for count in (*exposed, *unexposed)))
    assert result.coefficients.statistics[name]["std_error"] == pytest.approx(error)


def warnings_of(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dp.fit(*arguments, **keywords)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("blanks", [(1, 1), (1, 0), (0, 3)])
@pytest.mark.parametrize("way", ["plain", "formula", "schema"])
def test_blank_and_unlisted_cells_are_never_the_reference(blanks, way):
    frame = counted(["arm"], ("a", 10, 30), ("b", 25, 15), ("x" if way == "schema" else None, *blanks))
    keywords = {"formula": {"formula": "y ~ arm"}, "schema": {"schema": dp.make_schema(frame[:80])}}.get(way, {})
    result = dp.fit("logistic", frame, inference=True, **keywords)
    assert_effect(result, "arm=b", (25, 15), (10, 30))
    assert result.summary["converged"]


@pytest.mark.parametrize("level", ["aaa", "zzz"])
@pytest.mark.parametrize("problem", ["logistic", "poisson"])
def test_a_level_without_events_is_flagged_alone(level, problem):
    frame = counted(["arm"], ("b", 10, 30), ("c", 25, 15), (level, 0, 4))
    result, said = warnings_of(problem, frame, inference=True)
    assert f"by: arm={level}." in said and result.coefficients.statistics[f"arm={level}"] is None
    if problem == "logistic":
        assert_effect(result, "arm=c", (25, 15), (10, 30))
    else:
        assert result.coefficients.statistics["arm=c"]["std_error"] == pytest.approx(math.sqrt(1 / 10 + 1 / 25))


@pytest.mark.parametrize("extreme", [999, 99999, 999999])
def test_one_extreme_value_is_no_separation(extreme):
    result = dp.fit("logistic", counted(["x"], (0, 12, 28), (1, 31, 9), (extreme, 1, 0)), inference=True)
    assert_effect(result, "x", (31, 9), (12, 28))


def test_separation_by_a_number_or_under_a_penalty_is_still_found():
    frame = counted(["x", "z"], (0, 0, 0, 20), (1, 0, 5, 5), (1, 1, 7, 3), (2, 1, 20, 0))
    result, said = warnings_of("logistic", frame, inference=True)
    assert "separable" in said and result.coefficients.statistics["x"] is None
    assert_effect(result, "z", (7, 3), (5, 5))
    assert "by: x" in warnings_of("logistic", frame, unpenalised=["x"], algorithm="newton", test_fraction=0)[1]


@pytest.mark.parametrize("keywords", [{"categorical": ["site"]}, {"formula": "y ~ site + treated"}])
def test_the_site_is_adjusted_for_when_that_is_asked(keywords):
    frame = counted(["site", "treated"], ("a", 0, 20, 80), ("a", 1, 1, 8), ("b", 0, 8, 2), ("b", 1, 60, 30))
    result = dp.fit("logistic", frame, partition_column="site", inference=True, **keywords)
    assert result.summary["agents"] == 2 and result.coefficients["treated"] == pytest.approx(math.log(0.5))


@pytest.mark.parametrize("form", ["dta", "sav", "parquet", "frame"])
def test_labelled_codes_and_ordered_factors_keep_their_order(form, work):
    frame = counted(["dose"], (1, 10, 30), (2, 25, 15)).astype(float)
    labels = {"dose": {1: "low", 2: "high"}, "y": {0: "Survived", 1: "Died"}}
    data = f"table.{form}"
    if form in ("dta", "sav"):
        getattr(pyreadstat, f"write_{form}")(frame, data, variable_value_labels=labels)
    else:
        factors = {name: pd.Categorical(frame[name].map(own), list(own.values()), True) for name, own in labels.items()}
        pd.DataFrame(factors).to_parquet("table.parquet")
        data = pd.DataFrame(factors) if form == "frame" else data
    assert_effect(dp.fit("logistic", data, inference=True), "dose=high", (25, 15), (10, 30))


def test_yes_stays_the_event_where_it_is_coded_1_and_no_is_2(work):
    frame = counted(["x"], (0, 10, 30), (1, 25, 15)).eval("y = 2 - y")
    pyreadstat.write_sav(frame, "table.sav", variable_value_labels={"y": {1: "Yes", 2: "No"}})
    assert_effect(dp.fit("logistic", "table.sav", inference=True), "x", (25, 15), (10, 30))


@pytest.mark.parametrize("way", ["inferred", "schema", "formula"])
def test_a_model_without_an_intercept_has_none(way):
    frame = cohort()[["age", "dose", "score"]]
    keywords = {"schema": {"schema": dp.make_schema(frame[:50])}, "formula": {"formula": "score ~ ."}}.get(way, {})
    result = dp.fit("linear", frame, intercept=False, inference=True, **keywords)
    expected = by_statsmodels(frame, "linear", "score ~ age + dose - 1")
    assert_as_statsmodels(result.coefficients, result.coefficients.statistics, expected)


@pytest.mark.parametrize("start", [2005, 1.7e9])
def test_columns_far_from_zero_are_not_taken_for_redundant(start):
    steps = np.repeat(np.arange(16.0), 2)
    frame = pd.DataFrame({"t": start + steps, "t2": (2005 + steps) ** 2, "y": (steps - 7) ** 2 + [0.5, -0.5] * 16})
    result = dp.fit("linear", frame, scale="none", inference=True)
    assert [result.coefficients["t"], result.coefficients["t2"]] == pytest.approx([-4024, 1], rel=1e-7)
    np.testing.assert_allclose(result.predict(frame), (steps - 7) ** 2, atol=0.01)


def test_a_column_that_is_redundant_gets_a_warning():
    frame = cohort()[["age", "dose", "score"]].eval("both = age + dose")
    assert "redundant" in warnings_of("linear", frame, target="score", inference=True)[1]


@pytest.mark.parametrize("gap", ["-", "n.d.", "unknown"])
def test_numbers_among_many_gaps_name_the_key(gap):
    frame = pd.DataFrame({"visits": [gap] * 60 + ["1", "2", "3.5", "4"] * 8, "y": np.arange(92.0) % 7})
    assert f"data.missing=[{gap}]" in warnings_of("linear", frame, inference=True)[1]


@pytest.mark.parametrize("name, spread", [("seqn", 10**7), ("USUBJID", 10**9), ("who", 900)])
def test_unique_whole_numbers_may_be_identifiers(name, spread):
    generator = np.random.default_rng(0)
    frame = cohort(300)[["age", "score"]].assign(income=generator.choice(10**6, 300, replace=False))
    frame.insert(0, name, 70000 + generator.choice(spread, 300, replace=False))
    said = warnings_of("linear", frame, target="score", inference=True)[1]
    assert f"{name} (an identifier?)" in said and "income" not in said


def test_what_only_one_site_has_is_named():
    frame = cohort()[["age", "dose", "sex", "died"]]
    first, second = frame[:300], frame[300:]
    assert "lacks the columns dose" in warnings_of("logistic", [first.drop(columns="dose"), second], inference=True)[1]
    assert (
        "agent 1 has no value at all in: dose"
        in warnings_of("logistic", [first, second.assign(dose=np.nan)], inference=True)[1]
    )
    spelled_out = [first, second.replace({"M": "male"})]
    assert "male in 'sex' of the data frame of agent 1" in warnings_of("logistic", spelled_out, inference=True)[1]
    said = warnings_of("logistic", spelled_out, schema=dp.make_schema(cohort(50, 1)[frame.columns]), inference=True)[1]
    assert "agent 1 has labels that the schema does not list: sex (male)" in said
    mixed = [first.replace({"died": {0: "No", 1: "Yes"}}), second.replace({"died": {0: "No", 1: "Y"}})]
    assert (
        "agent 1 has these labels in 'died': Y" in warnings_of("logistic", mixed, positive=["Yes"], inference=True)[1]
    )


def with_gaps(rows):
    frame = cohort(rows)
    holes = np.random.default_rng(1).random(frame.shape) < 0.03
    return frame.mask(holes)


def test_complete_cases_need_only_the_columns_of_the_model():
    frame = with_gaps(600)
    keywords = {"formula": "visits ~ age + ward", "weights": "n", "offset": "log(years)"}
    result = dp.fit("poisson", frame, incomplete="drop", inference=True, **keywords)
    expected = by_statsmodels(frame.dropna(subset=["visits", "age", "ward", "n", "years"]), "poisson", **keywords)
    assert_as_statsmodels(result.coefficients, result.coefficients.statistics, expected)
    assert (
        "data.incomplete=drop"
        in warnings_of("linear", frame.dropna(subset="score"), formula="score ~ age", inference=True)[1]
    )
    with pytest.raises(dp.InputError, match="data.weights cannot be imputed"):
        dp.fit("linear", frame.dropna(subset="score"), formula="score ~ age", weights="n")


@pytest.mark.parametrize("algorithm", ["dp_newton", "dgd"])
def test_with_a_budget_an_incomplete_row_keeps_its_place_and_counts_as_zero(algorithm):
    frame = with_gaps(600)[["age", "ward", "n", "died"]]
    schema = dp.make_schema(cohort(50, 1)[frame.columns])
    keywords = {"schema": schema, "weights": "n", "max_weight": 8, "epsilon": 2.0, "seed": 1, "algorithm": algorithm}
    is_complete = frame.notna().all(axis=1)
    others = frame.fillna(cohort(600, 2)).assign(n=frame.n.where(is_complete, 0), age=frame.age.where(is_complete, 99))
    results = [dp.fit("logistic", rows, incomplete="drop", **keywords) for rows in (frame, others)]
    assert results[0].coefficients == pytest.approx(results[1].coefficients)
    assert results[0].summary["metrics"] == pytest.approx(results[1].summary["metrics"])


@pytest.mark.parametrize(
    "problem, keywords, message",
    [
        ("logistic", {"weights": "n", "epsilon": 1.0}, "data.max_weight"),
        ("logistic", {"weights": "I(n - 3)"}, "negative"),
        ("logistic", {"l2": "cv", "epsilon": 1.0}, "no ε covers"),
        ("logistic", {"l1": "cv", "l2": "cv"}, "one weight"),
        ("logistic", {"unpenalised": ["agee"]}, "no feature"),
        ("hinge", {"inference": True}, "smooth loss"),
        ("mlp", {"offset": "years"}, "for linear models"),
        ("poisson", {"target": None, "formula": "I(-visits) ~ age"}, "targets from 0 to inf"),
    ],
)
def test_settings_that_cannot_be_honoured_are_refused(problem, keywords, message):
    with pytest.raises(dp.InputError, match=message):
        dp.fit(problem, cohort(60), **{"target": "died"} | keywords)


def test_an_exposure_without_its_logarithm_gets_a_warning():
    assert "log(NAME)" in warnings_of("poisson", cohort(), formula="visits ~ age", offset="n")[1]


@pytest.mark.parametrize("problem", ["logistic", "poisson"])
def test_a_small_table_of_very_rare_events_is_not_separable(problem):
    frame = pd.DataFrame({"arm": list("aabb"), "k": [3, 9, 29, 0], "n": [1e8, 1e8, 2e8, 0]})
    result = dp.fit(problem, frame, formula="I(k/n) ~ arm", weights="n", incomplete="drop", inference=True)
    assert_effect(result, "arm=b", (29, 2e8), (12, 2e8))
