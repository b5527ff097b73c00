import json
import os
import random
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import launch, torchrun
from hypothesis import settings

from dptorch.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
STARTUP = Path(__file__).resolve().parent / "scripts" / "startup"

runpy.run_path(str(STARTUP / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(STARTUP), os.environ.get("PYTHONPATH")]))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Begin each worker's share with long tests, so that only short ones are left to even out at the end.

    xdist's worksteal gives each worker one stretch of the list. The tests that share a launch go to the same one.
    """
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    if workers == 1:
        return
    sharing = [item for item in items if "scripts_on_two_ranks" in item.fixturenames]
    long = [item for item in items if item.get_closest_marker("long") and item not in sharing]
    moved = {*sharing, *long}
    rest = [item for item in items if item not in moved]
    ordered = []
    for worker in range(workers):
        share = long[worker::workers] + (sharing if worker == 0 else [])
        room = max((len(items) - len(ordered)) // (workers - worker) - len(share), 0)
        ordered += share + rest[:room]
        del rest[:room]
    items[:] = ordered + rest


@pytest.fixture(scope="session")
def scripts_on_two_ranks(tmp_path_factory):
    """The folder in which one launch has run several scripts. A launch of its own would cost each ten seconds."""
    folder = tmp_path_factory.mktemp("two_ranks")
    scripts = [
        "fit_on_ranks.py fits",
        "curious_ranks.py guarantees.json",
        "persons_on_ranks.py persons",
        "private_sites.py",
    ]
    launched = launch([*torchrun(2), str(STARTUP.with_name("in_turn.py")), *scripts], cwd=folder)
    assert launched.returncode == 0, launched.stderr
    return folder


@pytest.fixture(autouse=True)
def seeded_torch():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def repeatable_keys(request):
    """Noise without a seed still differs from run to run within a test, but no test fails by chance."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "dptorch._utils.random_streams.os", SimpleNamespace(urandom=random.Random(request.node.name).randbytes)
        )
        yield patch


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return SHARED


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(work):
    """Runs a command that must succeed, in a new folder unless out is given, and returns its summary."""

    def call(line, *more, command="run"):
        arguments = [*line.split(), *more]
        out = next((a[4:] for a in arguments if a.startswith("out=")), f"run{len(list(work.glob('run*')))}")
        assert main([command, *arguments, f"out={out}"]) == 0
        summary = Path(out) / "summary.json"
        return (json.loads(summary.read_text()) if summary.exists() else {}) | {"out": Path(out)}

    return call


@pytest.fixture
def refused(work, capsys):
    """Runs a command that must exit with 2, and returns its one line of explanation."""

    def call(line, *more):
        capsys.readouterr()
        assert main([*line.split(), *more]) == 2
        (message,) = capsys.readouterr().err.splitlines()
        return message

    return call


@pytest.fixture
def regression():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(83, 6))
    return features, features @ [2, -1, 0, 0, 0.5, 0] + 3 + 0.3 * generator.normal(size=83)


@pytest.fixture
def patients():
    """Makes a frame with a number, a text column, truth values and a text target, of as many rows as are asked for."""

    def make(rows, seed=0):
        generator = np.random.default_rng(seed)
        frame = pd.DataFrame(
            {
                "age": generator.normal(60, 10, rows).round(1),
                "ward": generator.choice(["east", "north", "west"], rows),
                "smoker": generator.random(rows) < 0.3,
            }
        )
        risk = (frame.age - 60) / 5 + 2 * (frame.ward == "east") + generator.logistic(size=rows)
        return frame.assign(readmitted=np.where(risk > 0, "yes", "no"))

    return make
