"""What earlier releases stored still opens, and what they offered is still there. stored/write.py adds a release."""

import importlib
import json
import pickle
import re
import shutil
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import launch, read_rows, solution, torchrun, train
from sklearn.base import clone
from stored import write

import dptorch as dp
from dptorch._compat.module_paths import NEW_PATHS
from dptorch.cli.manual import key_reference
from dptorch.tasks.resumed_run import InputRules

STORED = Path(__file__).parent / "stored"
RELEASES = sorted(file.parent for file in STORED.glob("*/names.json"))


def entries(file):
    return [
        pytest.param(release, name, value, id=f"{release.name}-{name}")
        for release in RELEASES
        if (release / file).exists()
        for name, value in json.loads((release / file).read_text()).items()
    ]


@pytest.fixture(autouse=True)
def own_stored_code():
    """Each release has a stored_code.py of its own, so the last one that was imported must be forgotten."""
    path = list(sys.path)
    yield
    sys.path[:] = path
    sys.modules.pop("stored_code", None)


def unpack(release, work, name):
    """A private run refuses another version of torch, so the copy takes the one that is installed."""
    shutil.copytree(release, work, dirs_exist_ok=True)
    for file in work.glob(f"{name}/checkpoints/*.pt"):
        state = torch.load(file, weights_only=True)
        state["fingerprint" if "fingerprint" in state else "conditions"]["torch version"] = str(torch.__version__)
        torch.save(state, file)


@pytest.mark.slow
def test_a_finished_run_predicts_lends_its_schema_and_runs_on(run, work):
    shutil.copytree(STORED / "format_1", work, dirs_exist_ok=True)
    run("run=run data.path=table.csv out=predicted.csv", command="predict")
    assert [row[0] for row in read_rows("predicted.csv")[1:]] == [row[2] for row in read_rows("table.csv")[1:]]
    private = run("problem=logistic algorithm=dgd data.path=table.csv data.schema=run/schema.json privacy.epsilon=1")
    assert private["privacy"]["guarantee"] == "conditional"  # it was inferred from these rows
    resumed = run("resume=true out=run rounds=8")["out"]
    np.testing.assert_allclose(solution(resumed), solution(work, "solution_after_8_rounds.csv"), atol=1e-12)


ON_ONE_PROCESS = [entry for entry in entries("interrupted.json") if entry.values[1] != "two_ranks"]
ON_TWO_RANKS = [entry.values for entry in entries("interrupted.json") if entry.values[1] == "two_ranks"]


@pytest.mark.slow
@pytest.mark.parametrize("repeats_the_command", [False, True])
@pytest.mark.parametrize("release, name, stored", ON_ONE_PROCESS)
def test_an_interrupted_run_ends_as_it_would_have(run, work, release, name, stored, repeats_the_command):
    unpack(release, work, name)
    run(line_that_resumes(name, stored, repeats_the_command))
    assert_ends_as_stored(work / name, stored)


@pytest.mark.slow
def test_interrupted_runs_on_two_ranks_end_as_they_would_have(work):
    arguments = []
    expected = {}
    for release, name, stored in ON_TWO_RANKS:
        for repeats_the_command in (False, True):
            folder = work / f"{release.name}-{repeats_the_command}"
            unpack(release, folder, name)
            arguments += [f"@{folder}", f"run {line_that_resumes(name, stored, repeats_the_command)}"]
            expected[folder / name] = stored
    result = launch([*torchrun(2), str(Path(__file__).parent / "scripts/commands.py"), *arguments])
    assert result.returncode == 0, result.stderr
    assert expected
    for folder, stored in expected.items():
        assert_ends_as_stored(folder, stored)


def line_that_resumes(name, stored, repeats_the_command):
    return f"{stored['line'] if repeats_the_command else ''} resume=true out={name}"


def assert_ends_as_stored(folder, stored):
    tolerance = 1e-6 if "problem=mlp" in stored["line"] else 1e-10
    np.testing.assert_allclose(solution(folder), stored["solution"], atol=tolerance, err_msg=str(folder))
    spent = json.loads((folder / "summary.json").read_text())["privacy"]["epsilon"]
    assert (spent or 0) == pytest.approx(stored["epsilon"] or 0, rel=1e-3), folder


@pytest.mark.parametrize("release, file, expected", entries("loops.json"))
def test_a_state_from_a_users_loop_continues(release, file, expected):
    optimizer, objective = write.own_loop(private="true" in file)
    for part, state in zip((optimizer, objective), torch.load(release / file, weights_only=True), strict=True):
        part.load_state_dict(state)
    np.testing.assert_allclose(train(optimizer, objective, 4), expected, atol=1e-10)


@pytest.mark.parametrize("release, kind, expected", entries("tuned_loops.json"))
def test_a_state_from_make_optimizer_continues_under_its_own_defaults(release, kind, expected):
    optimizer, objective = write.tuned_loop(kind)
    states = torch.load(release / f"tuned_{kind}.pt", weights_only=True)
    for part, state in zip((optimizer, objective), states, strict=True):
        part.load_state_dict(state)
    np.testing.assert_allclose(train(optimizer, objective, 4), expected, atol=1e-10)


def use_the_earlier_private_defaults(monkeypatch):
    """A new run of dp_newton adapts to its releases. Under the rule of a stored run it must still match exactly."""
    monkeypatch.setattr(InputRules, "has_adaptive_defaults", False)


@pytest.mark.slow
@pytest.mark.parametrize("release, line, expected", entries("seeded.json"))
def test_a_seeded_run_gives_the_same_solution(work, monkeypatch, release, line, expected):
    if "privacy.epsilon" in line and "algorithm" not in line:
        use_the_earlier_private_defaults(monkeypatch)
    for file in ("table.csv", "stored_code.py"):
        shutil.copy(release / file, work)
    tolerance = 1e-5 if "dzoa" in line or "mlp" in line else 1e-10  # finite differences and float32 magnify rounding
    np.testing.assert_allclose(write.seeded_solution(line), expected, atol=tolerance)


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/release_*/")), ids=lambda folder: folder.name)
def test_a_release_folder_predicts_as_it_did(run, folder):
    run(f"run={folder} data.path={folder.parent}/table.csv out=now.csv", command="predict")
    now, before = np.array(read_rows("now.csv")), np.array(read_rows(folder.with_suffix(".csv")))
    assert now[0].tolist() == before[0].tolist()
    assert now[:, 0].tolist() == before[:, 0].tolist()
    np.testing.assert_allclose(now[1:, 1:].astype(float), before[1:, 1:].astype(float), atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("release, name, predictions", entries("estimators.json"))
def test_a_pickled_estimator_predicts_and_refits_as_it_did(monkeypatch, release, name, predictions):
    if name == "private_elastic_net":
        use_the_earlier_private_defaults(monkeypatch)
    features, targets = write.estimator_data()
    stored = pickle.loads((release / f"{name}.pickle").read_bytes())
    np.testing.assert_allclose(stored.predict(features[:5]), predictions)
    refitted = clone(stored).fit(features, targets)
    np.testing.assert_allclose(refitted.coef_, stored.coef_, atol=1e-9)
    assert refitted.n_iter_ == stored.n_iter_


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_name_and_argument_is_still_there(release):
    for name, before in json.loads((release / "names.json").read_text()).items():
        now = write.arguments(reduce(getattr, name.split("."), dp))
        if before is not None:
            positional = [argument for argument in before if argument[0] != "*"]
            assert now[: len(positional)] == positional, name
            assert set(before) <= set(now), name
            assert all("=" in argument or argument.startswith("**") for argument in set(now) - set(before)), name
    for name, module in json.loads((release / "modules.json").read_text()).items():
        assert getattr(importlib.import_module(module), name) is getattr(dp, name)


def test_the_modules_that_recipes_and_configs_named_still_import():
    from dptorch.experiment.figures import new_figure
    from dptorch.problems.cloud_examples import cloud_7

    from dptorch.problems.models import mlp

    assert new_figure(1, 2)[1].shape == (1, 2)
    assert cloud_7().constraints.count == 4
    assert len(mlp([3], 2)) == 4


def test_every_module_that_has_moved_still_imports():
    for old, new in NEW_PATHS.items():
        module = importlib.import_module(f"dptorch.{old}")
        assert hasattr(module, "__path__") or module.__name__ == f"dptorch.{new}"


def test_a_subclass_that_began_without_its_parents_key_defaults_resumes_by_the_same_command(run, work):
    """An explicit null stores what dptorch 2d074af did for a key that such a class inherits."""
    (work / "stored_code.py").write_text("import dptorch\nclass Same(dptorch.FedAvg): pass")
    line = "problem=ridge algorithm._target_=stored_code.Same privacy.epsilon=1 rounds=4 checkpoint_every=2 out=run"
    expected = solution(run(f"{line} algorithm.local_steps=null")["out"])
    (work / "run/checkpoints/rank0-round000000004.pt").unlink()
    np.testing.assert_array_equal(solution(run(f"{line} resume=true")["out"]), expected)


def test_a_float32_module_that_resumes_with_the_old_clipping_says_what_that_assumes(run, work):
    unpack(STORED / "2d074af", work, "adam")
    privacy = run("resume=true out=adam")["privacy"]
    assert privacy["guarantee"] == "conditional"
    assert "round" in privacy["assumptions"][0]


def words_by_row(reference):
    rows = re.findall(r"^\| `(.+?)` \| (.*?) \|", reference, re.M)
    return {name: set(cell.split(", ")) for name, cell in rows}


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_choice_and_key_is_still_there(release):
    before, now = words_by_row((release / "keys.txt").read_text(encoding="utf-8")), words_by_row(key_reference())
    assert len(before) > 130
    assert before.keys() <= now.keys()
    changed = [name for name in before if not before[name] <= now[name]]
    now_chosen = ("algorithm.", "rounds", "privacy.clip")  # their defaults depend on the run
    assert [name for name in changed if not name.startswith(now_chosen)] == []
