"""A data set's lasting budget, against the closed form of the Gaussian mechanism."""

import json
import math
import pickle
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import finish, launch, start_ranks
from scipy.optimize import brentq
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV

import dptorch as dp

SCRIPTS = Path(__file__).parents[1] / "scripts"
FEATURES = np.random.default_rng(0).normal(size=(60, 3))
DATA = FEATURES, FEATURES[:, 0]
pytestmark = pytest.mark.filterwarnings("ignore")


def delta_of(shift, epsilon):
    return norm.cdf(shift / 2 - epsilon / shift) - math.exp(epsilon + norm.logcdf(-shift / 2 - epsilon / shift))


def shift_of(epsilon):
    return brentq(lambda shift: delta_of(shift, epsilon) - 1e-5, 1e-3, 50, xtol=1e-14)


def epsilon_of(shift):
    return brentq(lambda epsilon: delta_of(shift, epsilon) - 1e-5, 0, 500, xtol=1e-14) if shift else 0.0


def together(*epsilons):
    """What Gaussian runs of these ε spend in all, at δ = 1e-5."""
    return pytest.approx(epsilon_of(math.hypot(*map(shift_of, epsilons))), rel=1e-7)


def fit(ledger, **keywords):
    return dp.fit("ridge", DATA, **{"algorithm": "dgd", "rounds": 3, "epsilon": 1.0, "ledger": ledger} | keywords)


@pytest.fixture
def ledger(work):
    return dp.BudgetLedger.create("study.ledger", 3.0)


def test_gaussian_runs_compose_as_the_closed_form_says(ledger):
    fit(ledger, epsilon=0.5)
    fit(ledger, algorithm="dp_newton", noise="cancelling")
    fit(ledger, epsilon=0.7, trials=3)
    assert ledger.spent == together(0.5, 1.0, 0.7, 0.7, 0.7)


def test_a_run_at_another_delta_is_counted_at_the_ledgers(ledger):
    fit(ledger, epsilon=None, noise_multiplier=10.0, delta=0.01, rounds=4)
    assert ledger.spent == pytest.approx(epsilon_of(2 / 10))


@pytest.mark.parametrize("algorithm", ["dgd", "dp_newton"])
def test_what_remains_can_be_spent_and_no_more(ledger, algorithm):
    fit(ledger, epsilon=2.0)
    with pytest.raises(dp.InputError, match=r"has ε = 2\.0\d+ left of 3"):
        fit(ledger, algorithm=algorithm, epsilon=ledger.remaining * 1.0001)
    fit(ledger, algorithm=algorithm, epsilon=ledger.remaining)
    assert 2.9999 < ledger.spent <= 3


@pytest.mark.parametrize("batch_size", [None, 3])
def test_a_first_run_may_take_the_whole_budget_and_leaves_nothing(ledger, batch_size):
    fit(ledger, epsilon=3.0, batch_size=batch_size)
    assert ledger.remaining == 0
    with pytest.raises(dp.InputError, match="No further run"):
        fit(ledger, epsilon=0.001)


def test_sampled_runs_are_charged_with_their_amplification(ledger):
    noise = fit(ledger, batch_size=3, rounds=10, trials=2).guarantee["noise"]
    assert ledger.spent == dp.tight_epsilon({dp.Gaussian(noise["multiplier"], noise["sample_rate"]): 20}, 1e-5)


def test_a_refused_run_leaves_no_folder_and_no_charge(ledger, work):
    before = ledger.path.read_bytes()
    with pytest.raises(dp.InputError, match="has ε = 3 left"):
        fit(ledger, trials=10, out="studies/first")
    assert [file.name for file in work.iterdir()] == ["study.ledger"]
    assert ledger.path.read_bytes() == before


def test_a_run_that_fails_before_its_first_message_is_not_charged(ledger):
    fit(None, out="run")
    with pytest.raises(dp.InputError, match="Cannot resume"):
        fit(ledger, out="run", resume=True, epsilon=2.0)
    assert ledger.spent == 0


def test_releases_beyond_the_plan_fail_the_run_and_are_charged(ledger):
    class Quieter(dp.DGD):
        def update(self, x, closure):
            if self.round == 1:
                self.mechanism.deviation /= 2
            return super().update(x, closure)

    with pytest.raises(dp.BudgetExceeded, match="more than it was charged"):
        fit(ledger, algorithm=Quieter)
    assert ledger.spent >= epsilon_of(2 * shift_of(1.0))


@pytest.mark.parametrize(
    ("terms", "keywords", "cause"),
    [
        ({}, {"epsilon": None}, "no privacy budget"),
        ({}, {"algorithm": "dzoa"}, "only claimed"),
        ({"unit": "agent"}, {}, "privacy.unit=agent"),
        ({"adjacency": "add_remove"}, {}, "privacy.adjacency=add_remove"),
        ({"adjacency": "add_remove"}, {"adjacency": "add_remove", "unit": "agent"}, "privacy.unit=record"),
    ],
)
def test_a_run_that_protects_something_else_is_refused(work, terms, keywords, cause):
    with pytest.raises(dp.InputError, match=cause):
        fit(dp.BudgetLedger.create("study.ledger", 3.0, **terms), **keywords)


@pytest.mark.parametrize("experiment", ["cloud_7", "ev_charging"])
def test_constrained_problems_are_refused(ledger, experiment):
    with pytest.raises(dp.InputError, match="whole records"):
        dp.run(f"experiment={experiment}", "privacy.ledger=study.ledger")


def test_a_replacement_costs_twice_the_shift_of_a_removal(ledger):
    fit(ledger, adjacency="add_remove")
    assert ledger.spent == pytest.approx(epsilon_of(2 * shift_of(1.0)))


def test_protecting_an_agent_protects_its_records(ledger):
    fit(ledger, unit="agent")
    assert ledger.spent == together(1.0)


def test_a_ledger_for_agents_refuses_other_agents(work):
    ledger = dp.BudgetLedger.create("study.ledger", 3.0, unit="agent")
    fit(ledger, unit="agent", agents=3)
    with pytest.raises(dp.InputError, match="other sets of records"):
        fit(ledger, unit="agent", agents=6)


def test_the_view_names_the_weakest_adversary_and_every_caveat(ledger):
    fit(ledger)
    fit(ledger, algorithm="curator")
    fit(ledger, noise="cancelling", seed=918273645)
    caveats = str(ledger).partition("weakest adversary")[2].splitlines()
    assert "trusted curator" in caveats[1]
    assert "curious agent" in caveats[2]
    assert any("holds only if" in line and "(charge 3)" in line for line in caveats)
    assert any("has a seed" in line for line in caveats)
    assert b"918273645" not in ledger.path.read_bytes()


def test_a_comparison_is_charged_whole_or_not_at_all(ledger, work):
    keywords = {"algorithms": ["dgd", "dp_admm"], "rounds": 3, "ledger": ledger, "out": "compared"}
    with pytest.raises(dp.InputError, match="These 2 runs"):
        dp.compare("ridge", DATA, epsilon=2.5, **keywords)
    assert not (work / "compared").exists()
    dp.compare("ridge", DATA, epsilon=2.0, **keywords)
    dp.compare("ridge", DATA, epsilon=2.0, resume=True, **keywords)
    assert ledger.spent == together(2.0, 2.0)


def test_a_comparison_with_a_reference_that_has_no_privacy_is_refused(ledger):
    with pytest.raises(dp.InputError, match="admm would run with no privacy"):
        dp.compare("ridge", DATA, algorithms=["dgd", "admm"], rounds=3, epsilon=1.0, ledger=ledger)
    assert ledger.spent == 0


def forget_the_keys(folder, checkpoints="*"):
    """Leave the folder as it would be if the run had never saved these checkpoints."""
    for pattern in (f"checkpoints/{checkpoints}", ".started", "history.csv", "summary.json"):
        for file in Path(folder).glob(pattern):
            file.unlink()
    shutil.rmtree(f"{folder}/release", ignore_errors=True)


@pytest.mark.parametrize("named", ["study.ledger", None])
def test_a_resumed_run_and_its_copy_replay_their_noise_for_free(ledger, named):
    fit(ledger, out="run")
    Path("run/checkpoints/rank0-round000000003.pt").unlink()
    shutil.copytree("run", "copy")
    first, second = (fit(named, out=out, resume=True) for out in ("run", "copy"))
    assert first.summary["metrics"] == second.summary["metrics"]
    assert ledger.spent == together(1.0)


@pytest.mark.parametrize("named", ["study.ledger", None])
def test_a_resumed_run_with_fresh_noise_pays_again(ledger, named):
    fit(ledger, out="run")
    forget_the_keys("run")
    fit(named, out="run", resume=True)
    assert ledger.spent == together(1.0, 1.0)


def test_a_folder_that_is_deleted_and_used_again_pays_again(ledger):
    fit(ledger, out="run")
    shutil.rmtree("run")
    fit(ledger, out="run", resume=True)
    assert ledger.spent == together(1.0, 1.0)


@pytest.mark.parametrize("begun_with", ["other.ledger", None])
def test_a_run_pays_once_to_a_ledger_that_it_did_not_begin_with(ledger, begun_with):
    fit(begun_with and dp.BudgetLedger.create(begun_with, 3.0), out="run")
    fit(ledger, out="run", resume=True)
    fit(ledger, out="run", resume=True)
    assert ledger.spent == together(1.0)


def test_a_run_whose_ledger_has_moved_resumes_only_when_told_where(ledger):
    fit(ledger, out="run")
    ledger.path.rename("moved.ledger")
    with pytest.raises(dp.InputError, match="which is gone"):
        fit(None, out="run", resume=True)
    fit("moved.ledger", out="run", resume=True)
    assert dp.BudgetLedger("moved.ledger").spent == together(1.0)


@pytest.fixture
def with_a_private_schema(patients):
    frame = patients(3000)
    settings = {
        "schema": "private",
        "positive": "yes",
        "categorical": ["ward", "smoker"],
        "rounds": 2,
        "agents": 2,
        "epsilon": 2.0,
    }
    return lambda ledger, **keywords: dp.fit("logistic", frame, ledger=ledger, **settings | keywords)


def test_a_private_schema_is_part_of_the_charge_and_is_resumed_for_free(ledger, with_a_private_schema):
    with_a_private_schema(ledger, out="run")
    with_a_private_schema(ledger, out="run", resume=True)
    assert ledger.spent == together(2.0)


def test_fresh_training_on_a_replayed_schema_pays_again(ledger, with_a_private_schema):
    with_a_private_schema(ledger, out="run")
    forget_the_keys("run", "rank*")
    with_a_private_schema(ledger, out="run", resume=True)
    assert ledger.spent == together(2.0, 2.0)


def test_no_histogram_is_sent_unless_the_training_fits_too(ledger, with_a_private_schema):
    with pytest.raises(dp.InputError, match="has ε = 3 left"):
        with_a_private_schema(ledger, epsilon=3.1)
    assert ledger.spent == 0


def test_a_private_schema_goes_with_batches(ledger, with_a_private_schema):
    result = with_a_private_schema(ledger, algorithm="dgd", batch_size=600)
    assert ledger.spent == pytest.approx(result.guarantee.epsilon)


def test_a_schema_that_was_learned_earlier_is_not_charged_again(ledger, with_a_private_schema):
    with_a_private_schema(ledger, out="run")
    with_a_private_schema(ledger, schema="run/release/schema.json", epsilon=1.0, positive=None, categorical=None)
    assert ledger.spent == together(2.0, 1.0)


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_each_fit_of_a_grid_search_is_charged(ledger, jobs):
    search = GridSearchCV(dp.Lasso(epsilon=1.0, ledger=ledger), {"alpha": [0.01, 0.1]}, cv=2, n_jobs=jobs)
    search.fit(*DATA)
    assert ledger.spent == together(*[1.0] * 5)


def test_fits_that_may_share_their_noise_get_a_warning(ledger):
    estimator = dp.Lasso(epsilon=1.0, ledger=ledger, random_state=0).fit(*DATA)
    with pytest.warns(UserWarning, match="its total does not hold"):
        estimator.fit(FEATURES[1:], FEATURES[1:, 0])


def edited(statement):
    def edit(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return edit


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (Path.unlink, "no ledger at"),
        (lambda path: path.write_bytes(b""), "not a ledger"),
        (lambda path: path.write_text("age,ward\n" * 100), "not a ledger"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'"epsilon": 3.0', b'"epsilon": 9.0')), "damaged"),
        (edited("DELETE FROM charges"), "damaged"),
        (edited("DROP TABLE budget"), "damaged"),
        (edited("PRAGMA application_id = 7"), "not a ledger"),
        (edited("PRAGMA user_version = 2"), "format 2"),
    ],
)
def test_a_spoiled_file_is_refused_and_left_as_it_is(ledger, work, spoil, cause):
    fit(ledger)
    spoil(ledger.path)
    before = {file: file.read_bytes() for file in work.iterdir()}
    with pytest.raises(dp.InputError, match=cause):
        fit(ledger)
    assert {file: file.read_bytes() for file in work.iterdir()} == before


def test_a_ledger_is_never_made_over_a_file(ledger):
    with pytest.raises(dp.InputError, match="exists already"):
        dp.BudgetLedger.create(ledger, 100.0)
    assert ledger.epsilon == 3


def test_a_ledger_can_go_to_another_process_and_folder(ledger, monkeypatch):
    monkeypatch.chdir("..")
    fit(pickle.loads(pickle.dumps(ledger)))
    assert "ε = 1 spent of 3" in repr(ledger)


@pytest.fixture(scope="module")
def forks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forks")
    launched = launch([sys.executable, str(SCRIPTS / "ledger_forks.py"), "8"], cwd=folder)
    assert launched.returncode == 0, launched.stderr
    return json.loads((folder / "found.json").read_text())


@pytest.mark.slow
def test_of_eight_runs_at_once_exactly_the_three_that_fit_train(forks):
    expected = {"statuses": [0] * 3 + [2] * 5, "sent": 3, "folders": 3, "spent": together(1.0, 1.0, 1.0)}
    assert forks["race"] == expected


@pytest.mark.slow
def test_a_kill_never_leaves_the_ledger_too_low(forks):
    for sets_of_keys, spent in forks["kills"]["after_a_kill"]:
        assert spent >= epsilon_of(math.sqrt(sets_of_keys) * shift_of(1.0)) * (1 - 1e-7)


@pytest.mark.slow
def test_a_killed_run_is_charged_once_when_it_is_resumed(forks):
    for runs, after in enumerate(forks["kills"]["after_resuming"], start=1):
        assert after == [runs, together(*[1.0] * runs)]


@pytest.mark.slow
def test_each_site_keeps_its_own_ledger_and_one_refusal_stops_both(work):
    budgets = {"rich": 3.0, "poor": 0.5, "a": 3.0, "b": 3.0, "shared": 3.0, "lone": 3.0}
    ledgers = {name: dp.BudgetLedger.create(name, epsilon) for name, epsilon in budgets.items()}
    by_run = {
        "refused": ["rich", "poor"],
        "refused_on_resuming+": ["rich", "poor"],
        "own": ["a", "b"],
        "own+": [None, "b"],
        "one_file": ["shared", "shared"],
        "one_site": [None, "lone"],
    }
    Path("ledgers.json").write_text(json.dumps(by_run))
    ends = finish(start_ranks([str(SCRIPTS / "ledger_sites.py")] * 2))
    assert [end.status for end in ends] == [0, 0], ends
    first, second = (json.loads(Path(f"outcomes{rank}.json").read_text()) for rank in range(2))
    assert [name for name in by_run if first[name] != "trained"] == ["refused", "refused_on_resuming+"]
    assert "has ε = 0.5 left" in second["refused"]
    assert not list(work.glob("refused*"))
    spent = {name: ledger.spent for name, ledger in ledgers.items()}
    assert spent == {"rich": 0, "poor": 0} | dict.fromkeys(["a", "b", "shared", "lone"], together(1.0))
