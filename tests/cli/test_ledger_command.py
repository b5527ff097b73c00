"""dptorch ledger, and privacy.ledger on the other commands."""

from pathlib import Path

import pytest

import dptorch as dp
from dptorch.cli.main import main

pytestmark = pytest.mark.slow

RUN = "algorithm=dgd rounds=2 privacy.ledger=study.ledger"


@pytest.fixture
def ledger(work):
    assert main(["ledger", "out=study.ledger", "privacy.epsilon=2"]) == 0
    return dp.BudgetLedger("study.ledger")


def spent_by(runs):
    """The ε of so many runs at ε = 1."""
    return pytest.approx(dp.tight_epsilon({dp.Gaussian(dp.calibrate(1.0, 1e-5)): runs}, 1e-5))


def test_the_command_shows_the_budget_and_each_charge(ledger, run, capsys):
    run(f"{RUN} privacy.epsilon=1 out=first")
    assert f"charged to {ledger.path}" in capsys.readouterr().out
    assert main(["ledger", "privacy.ledger=study.ledger"]) == 0
    shown = capsys.readouterr().out
    for words in ("Budget: ε = 2 at δ = 1e-05", "Spent: ε = 1,", "can take ε = 1.6", "by dgd, in first"):
        assert words in shown


def test_a_ledger_keeps_the_terms_that_it_was_made_with(work, capsys):
    terms = "privacy.epsilon=3 privacy.delta=1e-7 privacy.unit=agent privacy.adjacency=add_remove"
    assert main(["ledger", "out=new/study.ledger", *terms.split()]) == 0
    assert "ε = 3 at δ = 1e-07, when one agent is present or absent" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("ledger", "makes a ledger"),
        ("ledger out=other", "makes a ledger"),
        ("ledger out=other privacy.noise_multiplier=2", "Leave privacy.noise_multiplier out"),
        ("ledger out=study.ledger privacy.epsilon=9", "exists already"),
        ("ledger privacy.ledger=study.ledger privacy.epsilon=9", "cannot change it"),
        ("ledger privacy.ledger=other", "no ledger at"),
        (f"run {RUN} privacy.epsilon=2.5", "has ε = 2 left"),
        (f"run --multirun {RUN} privacy.epsilon=1 algorithm.lr=0.1,0.2,0.3,0.4", "These 4 runs"),
        ("compare algorithms=[dgd,dp_admm] budgets=[1,1.5] privacy.ledger=study.ledger", "These 4 runs"),
    ],
)
def test_a_refusal_leaves_everything_as_it_was(ledger, refused, work, line, cause):
    before = ledger.path.read_bytes()
    assert cause in refused(line)
    assert {file.name: file.read_bytes() for file in work.iterdir()} == {"study.ledger": before}


@pytest.mark.parametrize("command", ["audit", "leak", "budget", "schema", "predict"])
def test_no_other_command_ignores_a_ledger_in_a_config_file(ledger, refused, command):
    Path("study.yaml").write_text("privacy: {epsilon: 1, ledger: study.ledger}\n")
    assert f"{command} cannot be charged" in refused(f"{command} --config-path . --config-name study")


@pytest.mark.parametrize(
    "out", ["out=swept", "out=lr_${algorithm.lr}", "out=swept hydra.sweep.subdir=lr${algorithm.lr}"]
)
def test_a_sweep_pays_for_each_run_and_resumes_for_free(ledger, out):
    line = f"run --multirun {RUN} privacy.epsilon=1 algorithm.lr=0.1,0.2 {out}"
    assert main(line.split()) == 0
    assert main([*line.split(), "resume=true"]) == 0
    assert ledger.spent == spent_by(2)


def test_a_search_ends_when_the_budget_does(ledger):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = "hydra/sweeper=optuna hydra.sweeper.n_trials=5 hydra.sweeper.n_jobs=1 algorithm.lr=interval(0.1,0.2)"
    assert main(f"run --multirun {RUN} privacy.epsilon=1 {search}".split()) == 2
    assert ledger.spent == spent_by(3)


def test_a_parallel_sweep_pays_for_each_run(ledger):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    parallel = "hydra/launcher=joblib hydra.launcher.n_jobs=2 algorithm.lr=0.1,0.2,0.3"
    assert main(f"run --multirun {RUN} privacy.epsilon=1 {parallel}".split()) == 0
    assert ledger.spent == spent_by(3)
