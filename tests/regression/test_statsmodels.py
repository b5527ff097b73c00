"""Unpenalised fits, held against statsmodels."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import FITS, RIGHT_SIDE, assert_as_statsmodels, by_statsmodels, cohort
from helpers import launch, read_rows, torchrun

import dptorch as dp

pytestmark = pytest.mark.filterwarnings("ignore")

SCRIPT = Path(__file__).parents[1] / "scripts/regression_sites.py"


def assert_same_goodness(figures, expected):
    deviance = getattr(expected, "deviance", None) or expected.ssr
    assert [figures["deviance"], figures["aic"]] == pytest.approx([deviance, expected.aic], rel=1e-8)
    assert figures["residual_df"] == pytest.approx(expected.df_resid)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_matches_in_its_table_its_deviance_and_its_predictions(name):
    problem, target, keywords = FITS[name]
    frame = cohort()
    formula = f"{target} ~ {RIGHT_SIDE}"
    result = dp.fit(problem, frame, formula=formula, inference=True, **keywords)
    expected = by_statsmodels(frame, problem, formula, **keywords)
    assert_as_statsmodels(result.coefficients, result.coefficients.statistics, expected)
    assert_same_goodness(result.summary["fit"], expected)

    offsets = frame.eval(keywords["offset"]) if "offset" in keywords else 0 * frame.age
    means = expected.predict(frame) + offsets if problem == "linear" else expected.predict(frame, offset=offsets)
    predicted = result.predict_proba(frame)[:, 1] if target == "died" else result.predict(frame)
    np.testing.assert_allclose(predicted, means, rtol=1e-7)
    if problem != "linear" and target != "share":
        assert result.summary["fit"]["null_deviance"] == pytest.approx(expected.null_deviance)


@pytest.mark.slow
def test_three_unequal_sites_match_too_and_name_their_differences(work):
    launched = launch([*torchrun(3), str(SCRIPT)])
    assert launched.returncode == 0, launched.stderr
    by_rank = [pickle.loads((work / f"found{rank}").read_bytes()) for rank in range(3)]
    for name, (problem, target, keywords) in FITS.items():
        expected = by_statsmodels(cohort(), problem, f"{target} ~ {RIGHT_SIDE}", **keywords)
        for found in by_rank:
            assert_as_statsmodels(*found[name][:2], expected)
            assert_same_goodness(found[name][2], expected)
    for name, simulated in runpy.run_path(str(SCRIPT))["other_fits"]().items():
        np.testing.assert_allclose(by_rank[1][name], simulated, atol=1e-7, err_msg=name)
    for found in by_rank:
        assert "only rank 0 has dose and only rank 2 has dosis" in found["columns"]
        assert "agent 1 has the labels" in found["labels"] and "Y" in found["labels"]
        assert "rank 0 and rank 1, in column 'dose'" in found["schemas"]


@pytest.mark.parametrize("algorithm", ["admm", "extra"])
def test_other_algorithms_reach_the_same_poisson_table(algorithm):
    keywords = {"formula": "visits ~ age + sex", "offset": "log(years)", "weights": "n"}
    frame = cohort(200).eval("visits = 50 * visits")
    result = dp.fit("poisson", frame, inference=True, algorithm=algorithm, agents=3, **keywords)
    assert result.summary["metrics"]["normalized_error"] < 1e-8
    assert_as_statsmodels(
        result.coefficients, result.coefficients.statistics, by_statsmodels(frame, "poisson", **keywords)
    )


def test_poisson_counts_that_differ_by_powers_of_ten_converge():
    frame = pd.DataFrame({"town": ["small"] * 50 + ["vast"] * 2, "cases": [0, 1] * 25 + [3e6, 5e6]})
    with pytest.warns(UserWarning, match="standard errors are too small"):
        result = dp.fit("poisson", frame, inference=True)
    assert result.coefficients.statistics["town=vast"]["rate_ratio"] == pytest.approx(8e6)


def test_several_classes_match_a_multinomial_logit():
    frame = cohort()
    result = dp.fit("multinomial", frame, formula="ward ~ age + died", inference=True)
    expected = sm.MNLogit(frame.ward, sm.add_constant(frame[["age", "died"]])).fit(disp=0)
    assert result.coefficients.statistics["west:died"]["std_error"] == pytest.approx(expected.bse.loc["died", 1])
    assert result.coefficients["north:age"] == pytest.approx(expected.params.loc["age", 0])
    assert result.summary["fit"]["aic"] == pytest.approx(expected.aic)


def test_arrays_take_weights_and_offsets_for_each_agent():
    frame = cohort()
    parts = [frame[:100], frame[100:]]
    result = dp.fit(
        "poisson",
        [(part[["age", "dose"]].to_numpy(), part.visits) for part in parts],
        weights=[part.n for part in parts],
        offset=[np.log(part.years) for part in parts],
        inference=True,
    )
    expected = by_statsmodels(frame, "poisson", "visits ~ age + dose", "n", "log(years)")
    assert result.coefficients.statistics["x1"]["std_error"] == pytest.approx(expected.bse["dose"])
    new = frame[["age", "dose"]].to_numpy()
    np.testing.assert_allclose(result.predict(new, offset=np.log(frame.years)), expected.fittedvalues)
    with pytest.warns(UserWarning, match="for an offset of 0"):
        np.testing.assert_allclose(result.predict(new), expected.predict(frame))


@pytest.mark.slow
def test_the_command_line_prints_the_table_first_and_draws_it(run, refused, capsys):
    frame = cohort()
    frame.to_csv("cohort.csv", index=False)
    formula = "visits ~ age + C(ward, Treatment('west')) + offset(log(years))"
    out = run("problem=poisson data.path=cohort.csv inference=true", f"data.formula={formula}")["out"]
    printed = capsys.readouterr().out
    expected = by_statsmodels(frame, "poisson", formula.removesuffix(" + offset(log(years))"), offset="log(years)")
    assert printed.index("penalty: none") < printed.index("rate_ratio") < printed.index("bytes")
    assert f"AIC {expected.aic:.2f}" in printed
    assert (out / "forest.png").read_bytes().startswith(b"\x89PNG")
    loaded = dp.load(out)
    assert_as_statsmodels(loaded.coefficients, loaded.coefficients.statistics, expected)
    assert [label.get_text() for label in loaded.plot().axes[0].get_yticklabels()] == ["age", "ward=east", "ward=north"]

    run(f"run={out} data.path=cohort.csv out=predicted.csv", command="predict")
    np.testing.assert_allclose([float(row[0]) for row in read_rows("predicted.csv")[1:]], expected.fittedvalues)
    assert "problem.l2 is 0.001" in refused("run problem=logistic problem.l2=0.001 inference=true")


def test_the_real_tables_give_the_published_figures(shared):
    formula = "dead ~ seatbelt + airbag + frontal + ageOFocc"
    crashes = dp.fit("logistic", shared / "tables/nassCDS.csv", formula=formula, inference=True, reference=False)
    assert crashes.coefficients["seatbelt=none"] == pytest.approx(1.375226, abs=1e-6)
    assert crashes.coefficients.statistics["seatbelt=none"]["std_error"] == pytest.approx(0.062922, abs=1e-6)
    assert crashes.summary["fit"]["aic"] == pytest.approx(8765.72, abs=0.005)
    votes = dp.fit(
        "logistic",
        shared / "tables/Chile.csv",
        formula="vote ~ sex + education + age",
        missing=["NA", "A", "U"],
        incomplete="drop",
        inference=True,
    )
    assert votes.summary["fit"]["observations"] == 1750
    assert votes.coefficients["education=PS"] == pytest.approx(-0.815854, abs=1e-6)
