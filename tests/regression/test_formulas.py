"""Formulas: their notation, their place in a schema, and what they may not do."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_as_statsmodels, by_statsmodels, cohort

import dptorch as dp

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    "ours, theirs",
    [
        ("score ~ (sex + ward + dose)^2", "score ~ (sex + ward + dose)**2"),
        ("score ~ ward/age", None),
        ("score ~ ward + sex - 1", None),
        ("score ~ 0 + ward:dose", None),
        ("log(score) ~ I((age - 60)^2 + 1)", "np.log(score) ~ I((age - 60)**2 + 1)"),
        ("score ~ relevel(factor(ward), ref='north') + as.factor(n)", "score ~ C(ward, Treatment('north')) + C(n)"),
        ("score ~ C(n, Treatment(reference=3))", None),
        ("score ~ . - died - visits - share - n", "score ~ age + dose + sex + ward + years"),
    ],
)
def test_a_formula_means_what_it_does_in_statsmodels(ours, theirs):
    result = dp.fit("linear", cohort(), formula=ours, inference=True)
    expected = by_statsmodels(cohort(), "linear", theirs or ours)
    assert_as_statsmodels(result.coefficients, result.coefficients.statistics, expected)


def test_awkward_names_comparisons_and_a_computed_outcome():
    frame = cohort().rename(columns={"age": "age (y)", "dose": "Dose.mg", "sex": "class"})
    result = dp.fit(
        "logistic", frame, formula="I(score > 55) ~ I(`age (y)` >= 65) + log(Dose.mg) + C(class)", inference=True
    )
    plain = cohort().assign(high=lambda rows: (rows.score > 55) * 1, old=lambda rows: (rows.age >= 65) * 1)
    expected = by_statsmodels(plain, "logistic", "high ~ old + np.log(dose) + sex")
    np.testing.assert_allclose(list(result.coefficients.values()), expected.params.iloc[[2, 3, 1, 0]])
    np.testing.assert_allclose(result.predict_proba(frame.drop(columns="score"))[:, 1], expected.fittedvalues)


def test_a_schema_keeps_its_formula_and_a_release_predicts_by_it(work):
    formula = "died ~ age + I(age**2) + sex*dose"
    dp.make_schema(cohort(100, seed=1), formula=formula, out="schema.json")
    frame = cohort(3000)
    result = dp.fit("logistic", frame, schema="schema.json", epsilon=8.0, out="run")
    assert result.guarantee.kind == "certified"
    value = result.coefficients
    margins = value["intercept"] + value["age"] * frame.age + value["I(age ** 2)"] * frame.age**2
    margins += value["dose"] * frame.dose + (frame.sex == "M") * (value["sex=M"] + value["sex=M:dose"] * frame.dose)
    np.testing.assert_allclose(dp.load("run/release").predict_proba(frame)[:, 1], 1 / (1 + np.exp(-margins)))

    path = work / "run/release/schema.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"formula": "died ~ I(open('touched', 'w'))"}))
    with pytest.raises(dp.InputError, match="cannot use"):
        dp.load("run/release").predict(frame)
    assert not (work / "touched").exists()


@pytest.mark.parametrize(
    "keywords", [{"formula": "died ~ sex + log(dose)"}, {"weights": "n", "max_weight": 8}, {"intercept": False}]
)
def test_a_schema_from_the_private_rows_is_known_under_any_model(keywords):
    frame = cohort()
    result = dp.fit("logistic", frame, schema=dp.make_schema(frame, target="died"), epsilon=1.0, rounds=2, **keywords)
    assert result.guarantee.kind == "conditional"


@pytest.mark.parametrize(
    "formula, message",
    [
        ("score ~ I(__import__('os').system('touch touched'))", "cannot use"),
        ("score ~ {age.__class__()}", "cannot use"),
        ("score ~ scale(age)", "cannot use scale"),
        ("score ~ I(age - age.mean())", "cannot use"),
        ("score ~ I(1 < age < 3)", "cannot use"),
        ("score ~ C(ward, Sum)", "reference level alone"),
        ("score ~ C(ward, ref='south')", "none of those of 'ward'"),
        ("score ~ log(ward)", "needs numbers"),
        ("score ~ log(visits)", r"log\(visits\) is not a finite number"),
        ("score ~ . - agee", "did you mean 'age'"),
        ("score ~ age + score", "also the target"),
        ("score ~ age + (1|ward)", "no random effects"),
        ("score + died ~ age", "one response"),
        ("cbind(died, n) ~ age", "weigh by n"),
        ("score ~ 1", "no term"),
        ("score ~ I(age > 60):dose", "two levels"),
        ("score ~ C(n) + n:age", "both as categories and as a number"),
        ("score ~ C(ward, ref='east') + age:C(ward, ref='west')", "two reference levels"),
        ("score ~ " + "(" * 500 + "age", "Cannot read"),
        ("score ~ .**40", "limits.columns"),
        ("score ~ " + "*".join(f"I(age + {k})" for k in range(40)), "limits.columns"),
        ("score ~ C(age):C(dose):C(years)", "limits.columns"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(formula, message, work):
    with pytest.raises(dp.InputError, match=message):
        dp.fit("linear", cohort(), formula=formula)
    assert not (work / "touched").exists()


def test_a_dot_spans_a_wide_table():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 1200))).add_prefix("x ")
    assert len(dp.make_schema(frame, formula="`x 0` ~ .").features) == 1199


def test_the_response_may_name_its_reference_or_its_event():
    frame = cohort().replace({"died": {0: "survived", 1: "died"}})
    expected = by_statsmodels(cohort(), "logistic", "died ~ sex")
    result = dp.fit("logistic", frame, formula="C(died, ref='survived') ~ sex", inference=True)
    assert_as_statsmodels(result.coefficients, result.coefficients.statistics, expected)
    risks = cohort().groupby("sex").died.mean()
    ratios = dp.fit("poisson", frame, formula="I(died == 'died') ~ sex", inference=True, standard_errors="robust")
    assert ratios.coefficients.statistics["sex=M"]["rate_ratio"] == pytest.approx(risks["M"] / risks["F"])


def test_a_formula_keeps_the_offset_of_its_schema():
    schema = dp.make_schema(cohort(80, 1), formula="visits ~ age", offset="log(years)")
    result = dp.fit("poisson", cohort(), schema=schema, formula="visits ~ age", inference=True)
    expected = by_statsmodels(cohort(), "poisson", "visits ~ age", offset="log(years)")
    assert_as_statsmodels(result.coefficients, result.coefficients.statistics, expected)


@pytest.mark.parametrize("formula", ["died ~ dose + np.log(age)", "died ~ C(sex)*age", "died ~ C(sex)"])
def test_a_schema_from_the_budget_scales_the_columns_and_not_the_terms(formula):
    frame = cohort(6000)
    frame.loc[::3, "age"] = np.nan
    keywords = {"schema": "private", "positive": [1], "incomplete": "drop", "l2": 0, "test_fraction": 0, "agents": 2}
    result = dp.fit("logistic", frame, formula=formula, epsilon=50.0, **keywords)
    complete = frame.dropna().query("dose < 15")  # a larger one is held at the schema's bound
    expected = by_statsmodels(frame, "logistic", formula).predict(complete)
    np.testing.assert_allclose(result.predict_proba(complete)[:, 1], expected, atol=0.05)
