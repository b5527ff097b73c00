"""What a Result and a Comparison show, what they predict on, and what load brings back."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dptorch as dp


@pytest.fixture
def fitted(work, patients):
    frame = patients(200).rename(columns={"age": "-age <b>"})
    return dp.fit("logistic", frame, l2=0, algorithm="newton", out="run"), frame


def test_a_result_prints_its_metrics_coefficients_and_guarantee(fitted):
    result, _ = fitted
    for words in ("test_auc", "ward=north", "std_error", f"{result.coefficients['intercept']:.6g}", "Guarantee: none"):
        assert words in repr(result)
        assert words in result._repr_html_()


def test_a_users_text_stays_text_in_a_notebook(fitted):
    assert "-age &lt;b&gt;" in fitted[0]._repr_html_()


@pytest.mark.parametrize("restore", [lambda result: dp.load("run"), lambda result: pickle.loads(pickle.dumps(result))])
def test_a_result_comes_back_whole(fitted, restore):
    result, frame = fitted
    restored = restore(result)
    assert restored.summary == result.summary
    assert restored.history == result.history
    assert restored.coefficients == result.coefficients
    assert restored.coefficients.statistics == result.coefficients.statistics
    np.testing.assert_array_equal(restored.predict_proba(frame), result.predict_proba(frame))


def test_a_table_is_matched_by_name_from_a_frame_or_a_file(fitted):
    result, frame = fitted
    reordered = frame.iloc[:, [2, 0, 1]].assign(unused=1)
    reordered.to_csv("new.csv", index=False, sep=";")
    for new in (reordered, "new.csv", frame.iloc[:, :3].to_numpy()):
        np.testing.assert_allclose(result.predict_proba(new), result.predict_proba(frame))


def test_an_array_is_scaled_as_the_training_table_was(regression):
    X, y = 10 * regression[0] + 5, regression[1]
    result = dp.fit("ridge", pd.DataFrame(X).add_prefix("v").assign(y=y), algorithm="newton")
    *weights, intercept = result.coefficients.values()
    np.testing.assert_allclose(result.predict(X), X @ weights + intercept)


def test_an_unknown_category_warns_and_a_missing_column_is_refused(fitted):
    result, frame = fitted
    with pytest.warns(UserWarning, match="ward"):
        result.predict(frame.assign(ward="south"))
    with pytest.raises(dp.InputError, match="ward"):
        result.predict(frame.drop(columns="ward"))


@pytest.mark.parametrize(
    "new, words",
    [(np.zeros((2, 5)), "takes 6 features"), (np.zeros(6), "one row for each"), (np.full((1, 6), np.nan), "NaN")],
)
def test_arrays_that_do_not_fit_are_refused(regression, new, words):
    with pytest.raises(dp.InputError, match=words):
        dp.fit("ridge", regression, algorithm="newton").predict(new)


@pytest.mark.filterwarnings("ignore")
def test_there_are_no_probabilities_for_a_number_or_a_hinge(regression):
    X, y = regression
    for problem, targets in (("ridge", y), ("hinge", y > 3)):
        with pytest.raises(dp.InputError, match="no probabilities"):
            dp.fit(problem, (X, targets), rounds=2, reference=False).predict_proba(X)


def test_a_comparison_names_its_runs_adds_up_their_budgets_and_plots(work, regression):
    frame = pd.DataFrame(regression[0]).add_prefix("v").assign(price=regression[1])
    with pytest.warns(UserWarning):
        results = dp.compare(
            "lasso", frame, target="price", algorithms=["dp_admm", "dp_dzoa"], epsilon=1.0, trials=3, rounds=5
        )
    assert list(results) == ["dp_admm", "dp_dzoa"]
    assert "their 6 trials spend" in " ".join(results.statement)
    assert "conditional, ε = 1" in repr(results)
    errors, _ = results.plot().axes
    assert [line.get_ydata()[-1] for line in errors.lines] == [
        r.summary["metrics"]["test_mse"] for r in results.values()
    ]
    assert not list(work.iterdir())


@pytest.mark.filterwarnings("ignore")
def test_a_comparison_varies_a_key_and_gives_a_label_its_own_keywords(regression):
    algorithms = {"usual": "dgd", "slow": {"algorithm": dp.DGD, "lr": 0.001}}
    results = dp.compare("ridge", regression, algorithms=algorithms, against="faults.loss", values=[0, 0.5], rounds=5)
    alone = dp.fit("ridge", regression, algorithm="dgd", lr=0.001, faults=dp.Faults(loss=0.5), rounds=5)
    assert list(results) == ["loss_0/usual", "loss_0/slow", "loss_0.5/usual", "loss_0.5/slow"]
    assert results["loss_0.5/slow"].coefficients == alone.coefficients


@pytest.mark.parametrize(
    "keywords, words",
    [
        ({"algorithms": ["dgd", dp.DGD]}, "listed twice"),
        ({"algorithms": ["dgd", "extra"], "rho": 1.0}, "None of dgd, extra takes rho"),
        ({"algorithms": {"../up": "dgd"}}, "cannot name a folder"),
        ({"algorithms": ["dgd"], "values": [1]}, "needs the key"),
    ],
)
def test_a_mistaken_comparison_is_named(regression, keywords, words):
    with pytest.raises(dp.InputError, match=words):
        dp.compare("ridge", regression, **keywords)


def test_a_schema_holds_the_statistics_of_its_public_rows(work, patients):
    frame = patients(50)
    schema = dp.make_schema(frame, target="readmitted", drop="smoker", out="schema.json")
    age, ward = schema.columns
    assert age.center == pytest.approx(frame.age.mean())
    assert ward.categories == ["east", "north", "west"]
    assert dp.Schema.load("schema.json") == schema
