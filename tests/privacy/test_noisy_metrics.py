"""privacy.evaluate: metrics on the test records, with noise and at no further ε."""

import json
import math
import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from cohorts import cohort
from helpers import go_back_to
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import accuracy_score, log_loss

import dptorch as dp
from dptorch.api.keywords import settings_of
from dptorch.cli.main import main
from dptorch.privacy.accounting.parallel import as_private_as, beyond
from dptorch.tasks.building import build_task
from dptorch.tasks.learning.evaluation.noisy_metrics import Evaluation
from dptorch.tasks.learning.evaluation.record_scores import Scoring
from dptorch.tasks.learning.models.outputs import Predictions
from dptorch.tasks.world import World

pytestmark = pytest.mark.filterwarnings("ignore")
COLUMNS = ["age", "dose", "sex", "ward"]


def table(target="died", rows=1500, seed=0):
    return cohort(rows, seed)[[*COLUMNS, target]]


def keys(target="died", **more):
    return {"schema": dp.make_schema(table(target, 200, seed=1)), "evaluate": True, "agents": 3, "rounds": 8} | more


def evaluation_of(data, **keywords):
    config, _ = settings_of("logistic", data, keywords)
    task = build_task(config, World())
    return task, task.evaluation.scores(task.model, torch.ones_like(task.optimizer.flat()[0]) / 10)


def test_with_little_noise_they_are_scikit_learns():
    test = table(seed=2)
    result = dp.fit("logistic", table(), test=test, epsilon=1e4, **keys())
    metrics = result.noisy_metrics
    assert metrics["test_accuracy"]["value"] == pytest.approx(accuracy_score(test.died, result.predict(test)), abs=1e-3)
    assert metrics["test_log_loss"]["value"] == pytest.approx(log_loss(test.died, result.predict_proba(test)), abs=1e-3)
    assert result.guarantee.kind == "conditional"
    assert "both the training and the test records" in result.guarantee.assumptions[0]


@pytest.mark.parametrize(
    "problem, target, more",
    [
        ("linear", "score", {"weights": "years", "max_weight": 8}),
        ("poisson", "visits", {"offset": "log(years)"}),
        ("multinomial", "ward", {}),
        ("hinge", "died", {}),
        ("mlp", "died", {"rounds": 2}),
    ],
)
def test_every_kind_of_model_gets_its_raw_metrics(problem, target, more):
    frame = cohort(400)[["age", "sex", "years", target]]
    result = dp.fit(problem, frame, epsilon=1e5, evaluate=True, agents=2, **{"rounds": 8} | more)
    shared = result.noisy_metrics.keys() & result.summary["metrics"].keys()
    assert shared
    for name in shared:
        assert result.noisy_metrics[name]["value"] == pytest.approx(result.summary["metrics"][name], rel=0.01)


@pytest.mark.parametrize("noise", ["independent", "cancelling"])
def test_the_noise_is_that_of_the_whole_budget_and_the_margins_cover_it(noise):
    task, scores = evaluation_of(table(rows=5000), epsilon=2.0, noise=noise, **keys())
    planned = task.evaluation
    assert dp.tight_epsilon({planned.event: 1}, 1e-5) == pytest.approx(2.0, rel=1e-3)

    def fresh(seed, trials=1):
        return Evaluation(task.config, dp.Network(3, trials), planned.scoring, planned.records, planned.event, seed)

    many = fresh(0, trials=3000)
    totals = many.totals(scores, in_every_trial=True)
    of_one_agent = planned.event.noise_multiplier * math.sqrt(2 * 3)
    noisy_agents = 3 if noise == "independent" else 3 / 2  # against one curious agent, the other two make up the noise
    np.testing.assert_allclose(totals.std(0), of_one_agent * math.sqrt(noisy_agents), rtol=0.06)

    truth = scores.values[:, 0].mean()
    released = [fresh(seed).release(scores)["test_accuracy"] for seed in range(200)]
    assert 0.9 <= np.mean([abs(each["value"] - truth) <= each["margin"] for each in released]) <= 0.99


@given(
    st.lists(st.tuples(st.floats(), st.floats(), st.integers(0, 1)), min_size=1, max_size=6), st.sampled_from([0, 2])
)
def test_no_output_takes_a_score_out_of_its_bounds(rows, classes):
    outputs, numbers, codes = map(np.array, zip(*rows, strict=True))
    predictions = Predictions(outputs, codes if classes else numbers, np.arange(len(rows)) // 2)
    values = Scoring(classes, True, 2.0).of_records(predictions, 4).values
    assert ((values >= 0) & (values <= 1)).all()


def test_a_person_counts_once_however_many_rows_they_have():
    frame = table().assign(patient=np.minimum(np.arange(1500) // 3, 400))
    task, _ = evaluation_of(
        frame, epsilon=1.0, unit="person", id="patient", **keys() | {"schema": None, "target": "died"}
    )
    records = task.evaluation.records
    persons = np.unique(records.units)
    np.testing.assert_allclose([records.weights[records.units == person].sum() for person in persons], 1)
    assert all(len(set(records.owners[records.units == person])) == 1 for person in persons)
    assert len(persons) + task.dataset.persons.max() + 1 == 401


def test_each_site_scores_its_own_rows():
    sites = [table(rows=100), table(rows=2, seed=1), table(rows=300, seed=2)]
    task, _ = evaluation_of(sites, epsilon=1.0, **keys())
    assert np.bincount(task.evaluation.records.owners).tolist() == [20, 0, 60]
    frame = table().assign(site=lambda rows: rows.ward)
    task, _ = evaluation_of(frame, epsilon=1.0, partition_column="site", **keys() | {"schema": None, "target": "died"})
    wards = task.dataset.test[0][:, [name.startswith("ward=") for name in task.dataset.names]]
    assert task.evaluation.records.owners.tolist() == np.asarray(wards.argmax(1)).ravel().tolist()


def test_a_record_on_which_a_module_fails_is_left_out():
    tokens = torch.randint(5, (60, 1))
    test_tokens = torch.cat([tokens[:30], torch.tensor([[99]])])
    module = torch.nn.Sequential(torch.nn.Embedding(5, 2), torch.nn.Flatten())
    test = (test_tokens, test_tokens[:, 0] % 2)
    result = dp.fit(module, (tokens, tokens[:, 0] % 2), test=test, epsilon=1e5, evaluate=True, rounds=1, agents=2)
    expected = np.mean(result.predict(tokens[:30]) == tokens[:30, 0].numpy() % 2)
    assert result.noisy_metrics["test_accuracy"]["value"] == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{}, {"schema": "private", "positive": [1], "categorical": ["sex", "ward"], "trials": 2}]
)
def test_they_cost_nothing_more_and_reach_the_release(work, more):
    spent = []
    for evaluate in (False, True):
        ledger = dp.BudgetLedger.create(f"{evaluate}.ledger", epsilon=20.0)
        result = dp.fit(
            "logistic", table(), epsilon=4.0, ledger=ledger, out=str(evaluate), **keys(evaluate=evaluate, **more)
        )
        spent.append((result.guarantee.epsilon, ledger.spent))
    assert spent[1] == pytest.approx(spent[0], rel=1e-9)
    assert result.guarantee.kind == "certified" and result.guarantee.epsilon <= 4
    assert json.loads((work / "True/release/metrics.json").read_text())["metrics"] == result.noisy_metrics
    assert dp.load("True/release").noisy_metrics == dp.load("True").noisy_metrics == result.noisy_metrics
    assert "metrics.json" in (work / "True/release/README.md").read_text()
    assert not (work / "False/release/metrics.json").exists()


@pytest.mark.slow
def test_with_sampled_batches_the_run_has_the_worse_side_and_the_ledger_both(work):
    ledger = dp.BudgetLedger.create("study.ledger", epsilon=20.0)
    result = dp.fit("logistic", table(), epsilon=2.0, algorithm="dgd", batch_size=100, ledger=ledger, **keys())
    assert 1.95 < result.guarantee.epsilon <= 2
    assert result.guarantee["epsilon_of_all_trials"] == pytest.approx(result.guarantee.epsilon)
    assert 2.5 < ledger.spent < 4


def test_only_plain_gaussian_releases_cover_another():
    training = Counter({dp.Gaussian(10.0): 36, dp.Gaussian(1.25): 1})
    event = as_private_as(training, 1e-5, "replace")
    assert event.noise_multiplier == pytest.approx(1.0) and beyond({event: 1}, training) == {}
    assert beyond({dp.Gaussian(0.99): 1}, training)
    assert beyond({dp.Gaussian(50.0): 1}, {dp.Gaussian(1.0, 0.5): 10})


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["independent", "cancelling"])
def test_a_resumed_run_repeats_them_and_refuses_other_test_rows(work, noise):
    settings = keys(epsilon=3.0, noise=noise, out="run", checkpoint_every=4, test=table(seed=2))
    first = dp.fit("logistic", table(), **settings).noisy_metrics
    assert dp.fit("logistic", table(), resume=True, **settings).noisy_metrics == first
    go_back_to("run", 4)
    assert dp.fit("logistic", table(), resume=True, **settings).noisy_metrics == first
    with pytest.raises(dp.InputError, match="the test data is not the same"):
        dp.fit("logistic", table(), resume=True, **settings | {"test": table(seed=3)})


@pytest.mark.slow
def test_sites_release_the_same_metrics_and_intervals_as_a_simulation(scripts_on_two_ranks):
    from scripts.private_sites import fit_at

    simulated = fit_at(None)
    for rank in range(2):
        for found in pickle.loads((scripts_on_two_ranks / f"private{rank}").read_bytes()):
            np.testing.assert_allclose(found, simulated, rtol=1e-7)


@pytest.mark.slow
def test_the_audit_finds_no_fault_but_would_find_one(run, monkeypatch):
    table().to_csv("t.csv", index=False)
    line = "problem=logistic data.path=t.csv privacy.epsilon=4 privacy.evaluate=true audit.runs=1000 seed=0"
    found = json.loads((run(line, command="audit")["out"] / "audit.json").read_text())
    assert found["verdict"] != "refuted" and found["stated_epsilon"] == pytest.approx(4, rel=1e-3)
    assert found["lower_bound"] > 0.3
    monkeypatch.setattr("dptorch.privacy.one_off_releases.Reserve.deviation", lambda *_: 0.1)
    assert main(["audit", *line.split(), "out=weak"]) == 1


@pytest.mark.parametrize(
    "more, cause",
    [
        ({"epsilon": None}, "with a budget"),
        ({"unit": "agent"}, "An agent has records on both"),
        ({"test_fraction": 0}, "needs test records"),
        ({"algorithm": "dzoa"}, "only claims one"),
        ({"algorithm": "dgd", "compression": "top_k"}, "perfect network"),
    ],
)
def test_it_is_refused_where_it_would_not_hold(more, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.fit("ridge", table("score", 100), **keys("score", epsilon=1.0) | more)


def test_it_says_when_the_rows_are_too_few_or_the_caps_bite():
    few = dp.fit("logistic", table(rows=50), epsilon=0.5, **keys())
    assert few.noisy_metrics == {} and any("no noisy test metrics" in line for line in few.statement)
    generator = np.random.default_rng(0)
    records = (generator.normal(size=(2000, 2)), 100 * generator.normal(size=2000))
    unscaled = dp.fit("ridge", records, epsilon=8.0, evaluate=True, rounds=2)
    assert any("above its cap" in line for line in unscaled.statement)


def test_a_resumed_run_refuses_other_caps(work):
    settings = keys("score", epsilon=3.0, algorithm="dgd", lr=0.1, clip=1.0, out="run")
    dp.fit("ridge", table("score", 300), **settings)
    settings["schema"].target.scale *= 10
    with pytest.raises(dp.InputError, match="the scoring of the test data is not the same"):
        dp.fit("ridge", table("score", 300), resume=True, **settings)


def test_one_persons_rows_do_not_change_the_random_draws_of_the_others():
    class Jittered(torch.utils.data.Dataset):
        def __init__(self, persons):
            self.persons = persons

        def __len__(self):
            return len(self.persons)

        def __getitem__(self, number):
            return torch.randn(2), self.persons[number] % 2

    def scores_of_the_others(persons):
        keywords = {"id": persons, "unit": "person", "classes": [0, 1], "epsilon": 1.0, "evaluate": True, "agents": 2}
        config, _ = settings_of(torch.nn.Linear(2, 2), Jittered(persons), keywords | {"test_fraction": 0.5})
        task = build_task(config, World())
        units = task.evaluation.records.units
        return task.evaluation.scores(task.model, torch.arange(6.0)).values[units != units[0]], int(units[0])

    before, first = scores_of_the_others(list(range(20)))
    after, _ = scores_of_the_others(sorted([*range(20), first, first]))
    np.testing.assert_array_equal(before, after)
