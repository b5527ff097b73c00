"""Inputs that a new user may well try. Each gives the right answer, a warning or a message, and no traceback."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import dptorch as dp

X = np.random.default_rng(0).normal(size=(40, 3))
y = X @ [1.0, -2.0, 0.5]
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
EXACT = {"algorithm": "newton", "test_fraction": 0}


@pytest.fixture(scope="module")
def on_arrays():
    return dp.fit("ridge", (X, y), **EXACT)


def test_a_model_of_arrays_warns_that_it_ignores_the_names_of_columns(on_arrays, recwarn):
    np.testing.assert_allclose(on_arrays.predict(pd.DataFrame(X)), on_arrays.predict(X))
    assert not recwarn
    with pytest.warns(UserWarning, match="not by name"):
        on_arrays.predict(FRAME[["c", "b", "a"]])


def test_a_model_of_arrays_takes_a_lazy_frame_and_bfloat16(on_arrays):
    polars = pytest.importorskip("polars")
    for new in (polars.DataFrame(X).lazy(), torch.tensor(X).bfloat16()):
        np.testing.assert_allclose(on_arrays.predict(new), on_arrays.predict(X), atol=0.05)


def test_an_empty_frame_has_no_predictions(patients):
    frame = patients(100)
    result = dp.fit("logistic", frame, **EXACT)
    assert result.predict(frame[:0]).shape == (0,)
    assert result.predict_proba(frame[:0]).shape == (0, 2)


def test_a_list_of_items_is_a_data_set(on_arrays):
    items = list(zip(torch.tensor(X), torch.tensor(y), strict=True))
    np.testing.assert_allclose(dp.fit("ridge", items, **EXACT).predict(items), on_arrays.predict(X))


@pytest.mark.parametrize("new, words", [((X, y), "no targets"), ({"a": 1}, "data frame"), ([{"a": 1}], "data frame")])
def test_records_of_the_wrong_form_are_refused(on_arrays, new, words):
    with pytest.raises(dp.InputError, match=words):
        on_arrays.predict(new)


def test_a_module_that_fails_on_new_records_says_so():
    result = dp.fit(nn.Linear(3, 2), (X, y > 0), rounds=1, test_fraction=0)
    for predict in (result.predict, result.predict_proba):
        with pytest.raises(dp.InputError, match="dtype of the training records"):
            predict([[1, 2, 3]])


@pytest.mark.parametrize(
    "keywords, words", [({"target": 1}, "y is the target already"), ({"test": [(FRAME, y), (FRAME, y)]}, "Join")]
)
def test_a_mistaken_target_or_test_set_is_named(keywords, words):
    with pytest.raises(dp.InputError, match=words):
        dp.fit("ridge", (FRAME, y), **keywords)


@pytest.mark.parametrize("keywords", [{"budgets": 1.0}, {"against": "topology", "values": "ring"}])
def test_a_comparison_refuses_one_value_for_a_list(keywords):
    with pytest.raises(dp.InputError, match="needs a list"):
        dp.compare("ridge", (X, y), algorithms=["dgd"], **keywords)


@pytest.mark.slow
def test_load_points_to_the_runs_of_a_comparison(work):
    dp.compare("ridge", (X, y), algorithms=np.array(["newton", "admm"]), out="both")
    with pytest.raises(dp.InputError, match="such as both.admm"):
        dp.load("both")
    with pytest.raises(dp.InputError, match="wrote no release"):
        dp.load("both/admm/release")
    with pytest.raises(dp.InputError, match="instance"):
        dp.load("both/admm", module=nn.Linear)


def test_numbers_that_a_frame_calls_categories_get_a_warning(patients):
    frame = patients(200)
    frame.insert(0, "grade", pd.Categorical(np.arange(200) % 3))
    with pytest.warns(UserWarning, match="grade .a category in the frame."):
        dp.fit("logistic", frame)


def test_an_exact_fit_is_not_said_to_have_risen():
    features = np.random.default_rng(0).normal(size=(300, 3))
    result = dp.fit("linear", (features, features @ [1.0, 2.0, 3.0]), algorithm="newton")
    assert not any("well above" in line for line in result.statement)
