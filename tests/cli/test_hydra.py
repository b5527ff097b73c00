"""What Hydra's users type by habit works, or gets a message."""

import json
import re
import sys

import pytest
import yaml
from helpers import launch, read_rows
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.types import RunMode
from omegaconf import OmegaConf

import dptorch as dp
from dptorch.cli.hydra.app import hydra_app
from dptorch.cli.hydra.overrides import Request
from dptorch.cli.main import main


@pytest.fixture
def shown(work, capsys):
    def call(line, *more):
        capsys.readouterr()
        arguments = [*line.split(), *more]
        if "--cfg" not in line:
            arguments += ["--cfg", "job"]
        assert main(arguments) == 0
        return yaml.safe_load(capsys.readouterr().out)

    return call


def test_cfg_prints_what_a_run_would_use(shown, work):
    tree = shown("run experiment=demo algorithm=admm")
    assert tree["privacy"]["epsilon"] is None
    assert tree["rounds"] == 40
    assert "hydra" not in tree
    assert shown("run --cfg job --resolve -p privacy.epsilon experiment=demo") == 2.0
    assert shown("--cfg hydra hydra/launcher=joblib")["hydra"]["launcher"]["n_jobs"] == -1
    assert not list(work.iterdir())


@pytest.mark.parametrize(
    "line",
    [
        "",
        "rounds=3 algorithm=dgd algorithm.lr=0.1 topology=star",
        "~privacy.epsilon +experiment=demo ++rounds=${agents}",
        "experiment=cloud_7 ~algorithm.lr",
        "problem=mlp problem.args.hidden=[3,4] data=digits",
    ],
)
def test_groups_that_were_merged_before_give_what_hydra_alone_composes(work, monkeypatch, line):
    request = Request().plus(*line.split())
    with hydra_app(request) as app:
        app.compose(request.plus("seed=7", "data.drop=[a]")).agents = 99  # none of which may linger
        monkeypatch.chdir(work.parent)
        found = app.compose(request)
        plain = ConfigLoaderImpl(app.hydra.config_loader.get_search_path())
        expected = plain.load_configuration(app.name, app.arguments(request), RunMode.RUN)
    expected.hydra.job.num = expected.hydra.job.id = 0
    assert OmegaConf.to_yaml(found) == OmegaConf.to_yaml(expected)
    assert OmegaConf.is_struct(found)
    assert not OmegaConf.is_struct(found.algorithm)


def test_a_users_file_is_read_anew(shown, work):
    (work / "mine/experiment").mkdir(parents=True)
    for rounds in (3, 4):
        (work / "mine/experiment/own.yaml").write_text(f"# @package _global_\nrounds: {rounds}\n")
        assert shown("run -cd mine experiment=own")["rounds"] == rounds


def test_info_is_hydras(work, capsys):
    assert main(["run", "--info", "defaults", "algorithm=dgd"]) == 0
    assert "algorithm/dgd" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments, key, expected",
    [
        (["experiment=demo", "~privacy.epsilon"], "privacy.epsilon", None),
        (["experiment=demo", "~algorithm.lr"], "algorithm.lr", None),
        (["experiment=cloud_7", "~algorithm.lr"], "algorithm.lr", 0.01),
        (["~problem.l1"], "problem.l1", 0.0),
        (["+experiment=demo", "++rounds=7"], "rounds", 7),
        (["+rounds=1e3"], "rounds", 1000),
        (["~experiment"], "rounds", None),
        (["experiment=dzoa_paper", "privacy.epsilon=3"], "privacy.round_epsilon", None),
        (["problem=mlp", "problem.args.hidden=3"], "problem.args", {"hidden": 3}),
        (["agents=4", "rounds=${agents}"], "rounds", 4),
        (["algorithm=dgd", "out=runs/${algorithm.name}_${algorithm.gossip_steps}"], "out", "runs/dgd_1"),
        (["hydra.run.dir=a b/${hydra.job.name}"], "out", "a b/dptorch"),
        (["out=${oc.env:DPTORCH_UNSET,there}"], "out", "there"),
        (["out=a\\${b}"], "out", "a${b}"),
        (["data.path=C:\\my data\\größe (1),'x'.csv"], "data.path", "C:\\my data\\größe (1),'x'.csv"),
        (["data.path=site_{agent}.csv"], "data.name", "file"),
        (["data.target=007"], "data.target", "007"),
        (["data.target=log(price)"], "data.target", "log(price)"),
        (["data.delimiter=,"], "data.delimiter", ","),
        (["data.drop=[Row ID,1.50,a(b)]"], "data.drop", ["Row ID", "1.50", "a(b)"]),
    ],
)
def test_overrides(shown, arguments, key, expected):
    assert shown(f"run --cfg job --package {key}", *arguments) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "content, flags",
    [
        ("defaults: [config, _self_, override algorithm: dgd]\nrounds: 3", "-cd mine --config-name study"),
        ("defaults: [algorithm: dgd, _self_]\nrounds: 3", "--config-path mine -cn study.yaml"),
        ("algorithm: {name: dgd, lr: 1e-1}\nagents: 3\nrounds: ${agents}", "--config-name mine/study"),
        ("algorithm: dgd\nrounds: 3", "--config-dir=mine --config-name=study"),
    ],
)
def test_a_primary_config_of_your_own(run, work, content, flags):
    (work / "mine").mkdir()
    (work / "mine/study.yaml").write_text(content)
    summary = run(flags)
    assert summary["algorithm"] == "dgd"
    assert summary["rounds"] == 3


def test_a_runs_config_starts_it_again(run):
    first = run("algorithm=pdg_nds data=diabetes rounds=3 seed=1 out=first")
    assert run("--config-path first out=second")["metrics"] == first["metrics"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, words",
    [
        ("-m algorithm=glob()", "not a valid sweep"),
        ("-m algorithm=glob(zz*)", "no runs"),
        ("-m rounds=range()", "not a valid sweep"),
        ("-m rounds=range(3,3)", "no runs"),
        ("-m algorithm.lr=interval(0,1) algorithm=dgd", "does not support"),
        ("-m algorithm=dgd,admm algorithm.lr=1", "admm has no key"),
        ("-m algorithm=dgd,extra rounds=1,2 out=${algorithm.name}", "share an out"),
        ("-m hydra/launcher=absent rounds=1,2", "Could not find"),
        ("-m rounds=1,2 hydra.run.dir=a", "hydra.sweep.dir"),
        ("algorithm=glob(*)", "--multirun"),
        ("rounds=${nope}", "'nope' not found"),
        ("out=${nope}/a", "'nope' not found"),
        ("rounds=${rounds}", "Cannot work out rounds"),
        ("out=${a", "not valid"),
        ("rounds=???", "rounds is ???"),
        ("data.path=???", "data.path is ???"),
        ("algorithm.lr=??? algorithm=dgd", "algorithm.lr is ???"),
        ("~algorithm", "Unknown algorithm"),
        ("~nope", "Unknown key"),
        ("~problem.args.nope", "Could not delete"),
        ("--config-name absent", "no absent.yaml"),
        ("--cfg everything", "invalid choice"),
        ("--cfg job -p nope", "no nope"),
        ("--nope", "Unrecognized"),
        ("hydra/launcher=joblib", "Add --multirun"),
        ("hydra.job.chdir=true", "relative paths"),
        ("hydra.nope=1", "hydra.nope"),
        ("out=a hydra.run.dir=b", "one of them"),
        ("trials=null", "whole number"),
    ],
)
def test_mistakes_get_one_message(refused, work, line, words):
    assert words in refused(f"run {line}")
    assert not list(work.iterdir())


@pytest.mark.parametrize(
    "content, words", [("ronds: 3", "Did you mean rounds"), ("algorithm: {rlo: 1}", "no key"), ("a: [", "not valid")]
)
def test_a_mistake_in_a_preset_is_named(refused, work, content, words):
    (work / "mine/experiment").mkdir(parents=True)
    (work / "mine/experiment/bad.yaml").write_text(f"# @package _global_\n{content}\n")
    assert words in refused("run -cd mine experiment=bad")


def summaries(work, pattern):
    return [json.loads(file.read_text()) for file in sorted(work.glob(f"{pattern}/summary.json"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, pattern",
    [
        ("out=runs/${algorithm.name}", "runs/[de]*"),
        ("hydra.sweep.dir=all hydra.sweep.subdir=${algorithm.name}", "all/[de]*"),
        ("out=at_${now:%S.%f}", "at_*/[01]"),
    ],
)
def test_where_a_sweep_writes(work, line, pattern):
    assert main(["-m", "algorithm=glob([dgd,extra])", "rounds=2", *line.split()]) == 0
    assert [summary["algorithm"] for summary in summaries(work, pattern)] == ["dgd", "extra"]


@pytest.mark.slow
def test_runs_of_a_sweep_never_share_a_folder(work, capsys):
    assert main(["-m", "rounds=1,2", "out=all", "hydra.sweep.subdir=same"]) == 2
    assert "already holds a run" in capsys.readouterr().err
    assert summaries(work, "all/same")[0]["rounds"] == 1


@pytest.mark.slow
def test_a_sweep_over_files_says_what_it_spends_and_resumes(run, work, capsys):
    for name in ("a (1).csv", "b.csv"):
        (work / name).write_text("x,y\n" + "1,2\n3,5\n" * 10)
    line = "-m algorithm=dgd privacy.noise_multiplier=10,5 rounds=4 trials=2 out=all", "data.path=a (1).csv,b.csv"
    run(*line)
    together = dp.tight_epsilon({dp.Gaussian(10.0): 16, dp.Gaussian(5.0): 16}, 1e-5)
    assert f"4 private runs and their 8 trials spend ε = {together:.6g}" in capsys.readouterr().out
    before = [summary["metrics"] for summary in summaries(work, "all/?")]
    run(*line, "resume=true")
    assert len(before) == 4
    assert [summary["metrics"] for summary in summaries(work, "all/?")] == before


@pytest.mark.slow
def test_a_joblib_sweep_equals_a_serial_one(run, work):
    line = "-m algorithm=dgd,extra data=diabetes rounds=5 seed=1"
    run(f"{line} out=serial")
    command = [sys.executable, "-m", "dptorch", *line.split(), "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    result = launch([*command, "out=parallel"])
    assert result.returncode == 0, result.stderr
    tables = [[row[:3] for row in read_rows(work / name / "compare.csv")] for name in ("serial", "parallel")]
    assert len(tables[0]) == 3
    assert tables[0] == tables[1]


@pytest.mark.slow
@pytest.mark.parametrize("metric, best", [("objective", min), ("test_accuracy", max)])
def test_an_optuna_search_goes_the_metrics_way_and_survives_divergence(run, work, capsys, metric, best):
    line = "-m hydra/sweeper=optuna hydra.sweeper.n_trials=6 hydra.sweeper.sampler.seed=0 algorithm=extra rounds=20"
    problem = "problem=logistic data=breast_cancer" if best is max else ""
    run(f"{line} {problem} algorithm.lr=tag(log,interval(1e-3,100)) optimize={metric} out=search")
    values = [summary["metrics"][metric] for summary in summaries(work, "search/?")]
    assert yaml.safe_load((work / "search/optimization_results.yaml").read_text())["best_value"] == best(values)
    printed = capsys.readouterr().out
    assert re.search(rf"est {metric}: {best(values):.6g}, in run \d", printed)
    assert ("diverged" in printed) == (best is min)


@pytest.mark.slow
def test_a_users_own_hydra_app_is_left_as_it_was(work):
    (work / "app.py").write_text(
        "import dptorch, hydra\n"
        "from hydra.core.hydra_config import HydraConfig\n"
        "@hydra.main(version_base='1.2')\n"
        "def main(config):\n"
        "    print(dptorch.run('rounds=2').summary['rounds'], HydraConfig.get().job.name, hydra.compose(None))\n"
        "main()\n"
    )
    assert launch([sys.executable, "app.py"]).stdout.endswith("2 app {}\n")
