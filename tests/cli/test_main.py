"""The commands run, and refuse a mistake with one message."""

import json
import re
import sys

import pytest
from helpers import curve, launch, read_rows

from dptorch.cli.main import main


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, words",
    [
        ("run privacy.epsilom=1", "Did you mean privacy.epsilon?"),
        ("run +privacy.dleta=3", "Did you mean privacy.delta?"),
        ("run algorithm=adm", "Did you mean admm?"),
        ("run algorithm=dgd algorithm.rho=1", "dgd has no key algorithm.rho"),
        ("run algorithm=dgd privacy.epsilon=0", "above 0"),
        ("run privacy.delta=1", "below 1"),
        ("run privacy.delta=nan", "finite"),
        ("run privacy.delta=1/60000", "a number such as"),
        ("run rounds=1.5", "whole number"),
        ("run rounds=1,2", "--multirun"),
        ("run privacy.epsilon=1 privacy.round_epsilon=1", "only one"),
        ("run algorithm=admm privacy.epsilon=1", "Use dp_admm"),
        ("run data=diabetes agents=1000", "more agents"),
        ("run data=file data.path=absent.csv", "no file absent.csv"),
        ("run data=digits problem=logistic", "10 classes"),
        ("run algorithm=cloud", "experiment=cloud_7"),
        ("run topology=erdos_renyi topology.probability=0.01", "disconnected"),
        ("run agents=100000000", "limits.agents"),
        ("run device=nonsense", "device=cpu"),
        ("run resume=true out=absent", "no run to resume"),
        ("compare algorithms=[dgd,absent]", "Unknown algorithm"),
        ("compare", "algorithms=[a,b]"),
        ("audit algorithm=dgd", "no ε to audit"),
        ("predict run=absent data.path=a out=b", "no finished run"),
        ("train", "Choose from"),
    ],
)
def test_mistakes_are_refused_before_any_work(refused, work, line, words):
    assert words in refused(line)
    assert not list(work.iterdir())


def test_help_and_a_mistyped_key_need_no_heavy_import():
    check = "import sys; from dptorch.cli.main import main; main(['--help']); main(['run', 'ronds=1']); "
    check += "sys.exit(bool({'torch', 'numpy'} & set(sys.modules)))"
    assert launch([sys.executable, "-c", check]).returncode == 0


@pytest.mark.slow
def test_a_comparison_shares_one_budget_and_tells_proof_from_claim(run, capsys):
    out = run("experiment=demo rounds=8 seed=0 values=[1] trials=2", command="compare")["out"]
    privacy = {file.parent.name: json.loads(file.read_text())["privacy"] for file in out.glob("*/summary.json")}
    kinds = {"admm": "none", "dzoa": "claimed"} | dict.fromkeys(("curator", "dp_admm", "dp_dzoa"), "certified")
    assert {name: entry["guarantee"] for name, entry in privacy.items()} == kinds
    assert privacy["dzoa"]["epsilon"] is None
    assert privacy["dzoa"]["claimed"]["epsilon"] == privacy["dp_admm"]["epsilon"] == pytest.approx(2)
    assert [step for step, _ in curve(out / "dp_admm", "privacy/epsilon")] == list(range(1, 9))
    printed = capsys.readouterr().out
    for words in ("not a proven bound", "has the seed", f"tensorboard --logdir {out}"):
        assert words in printed
    assert (out / "compare.png").exists()
    assert len(read_rows(out / "compare.csv")) == 1 + 5 + 4
    errors, logs = (curve(out / "admm", f"{kind}/normalized_error") for kind in ("metrics", "log10"))
    assert [10**value for _, value in logs] == pytest.approx([value for _, value in errors], rel=1e-5)
    assert max(map(len, printed.splitlines())) <= 100


@pytest.mark.slow
def test_dzoa_has_its_papers_error(run):
    assert 0.1 < run("experiment=dzoa_paper trials=2 seed=0")["metrics"]["normalized_error"] < 0.3


@pytest.mark.slow
def test_budgets_and_labelled_settings(run):
    line = "algorithms=[dgd,dgd@shared] dgd@shared:privacy.noise=cancelling budgets=[0.5,2] rounds=3 algorithm.lr=0.3"
    out = run(line, command="compare")["out"]
    privacy = json.loads((out / "epsilon_0.5/dgd@shared/summary.json").read_text())["privacy"]
    assert privacy["epsilon"] == pytest.approx(0.5)
    assert "curious agent" in privacy["adversary"]


@pytest.mark.slow
def test_a_sweep_writes_one_folder_for_each_point(run):
    out = run("--multirun algorithm=dgd,extra rounds=range(2,4)")["out"]
    summaries = [json.loads((out / f"{n}/summary.json").read_text()) for n in range(4)]
    assert [(s["algorithm"], s["rounds"]) for s in summaries] == [("dgd", 2), ("dgd", 3), ("extra", 2), ("extra", 3)]


def test_divergence_stops_the_run_and_keeps_its_logs(work, capsys):
    assert main(["run", "algorithm=extra", "algorithm.lr=50", "out=wild"]) == 1
    assert re.search(r"diverged in round \d+.*Lower algorithm.lr", capsys.readouterr().err)
    assert 0 < len(curve(work / "wild", "metrics/objective")) < 20
    assert not (work / "wild/summary.json").exists()


def test_a_key_with_no_effect_gets_a_warning(run, capsys):
    run("algorithm=dgd rounds=1 privacy.noise=cancelling")
    assert "privacy.noise has no effect" in capsys.readouterr().out


def test_a_folder_is_never_overwritten(run, refused):
    run("rounds=2 out=taken")
    assert "resume=true" in refused("run rounds=2 out=taken")


def test_a_users_own_preset(run, work):
    (work / "mine/experiment").mkdir(parents=True)
    (work / "mine/experiment/short.yaml").write_text("# @package _global_\nrounds: 3\n")
    assert run("--config-dir mine experiment=short")["rounds"] == 3


@pytest.mark.slow
def test_a_model_that_loses_to_a_constant_says_so(run, capsys):
    for epsilon, warns in ((0.01, True), (20, False)):
        run(f"data=diabetes algorithm=dgd algorithm.lr=20 privacy.epsilon={epsilon} seed=0 trials=3")
        assert ("no better than a constant" in capsys.readouterr().out) == warns
