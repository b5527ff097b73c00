"""Every byte that leaves a rank in a private run is public, or follows from a mechanism's output."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import launch, torchrun

from dptorch.optim.registry import shipped_algorithms

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[1] / "scripts"
PRIVATE = "privacy.epsilon=1 seed=1 rounds=3 log_every=1 reference=false"
POOLED = f"{PRIVATE} agents=4 data.path=site0.csv data.schema=schema.json"
SITES = f"{PRIVATE} agents=4 data.path=site{{agent}}.csv data.schema=schema.json"
TRUSTED = {
    "cloud": f"experiment=cloud_7 algorithm.variant=tight {PRIVATE}",
    "dp_pgd": f"experiment=ev_charging data=file data.path=visits.csv data.load_path=load.csv {PRIVATE}",
}


def write_input(folder, seed):
    folder.mkdir()
    generator = np.random.default_rng(seed)
    for site in range(4):
        np.savetxt(
            folder / f"site{site}.csv", generator.normal(size=(12, 3)), delimiter=",", header="u,v,y", comments=""
        )
    schema = {"target": {"name": "y"}, "columns": [{"name": "u"}, {"name": "v"}]}
    (folder / "schema.json").write_text(json.dumps(schema))
    visits = [f"2024-05-01 {8 + k:02}:00,2024-05-01 20:00,{generator.uniform(1, 9):.2f}" for k in range(4)]
    (folder / "visits.csv").write_text("\n".join(["arrival,departure,kwh", *visits]))
    (folder / "load.csv").write_text("\n".join(["kw", *(f"{1 + hour / 24:.2f}" for hour in range(24))]))


def lines():
    for name, kind in shipped_algorithms().items():
        if kind.traits.budget != "certified":
            continue
        if name in TRUSTED:
            yield TRUSTED[name]
        else:
            yield f"algorithm={name} {POOLED}"
            yield f"algorithm={name} {SITES}"
    yield f"algorithm=dgd privacy.noise=cancelling batch_size=4 {SITES}"
    yield f"privacy.noise=cancelling {SITES} data.schema=private privacy.epsilon=1000 data.target=y"
    yield f"algorithm=fedavg privacy.noise=cancelling privacy.unit=agent {SITES}"
    yield f"algorithm=dgd faults.sleep=0.3 faults.loss=0.2 faults.leave=[0:2] {SITES}"
    yield f"algorithm=diging compression=top_k {SITES}"
    yield f"algorithm=scaffold algorithm.clients=2 {POOLED}"
    yield f"algorithm=fedavg problem=mlp problem.loss=mse_loss {POOLED}"


@pytest.mark.long
def test_nothing_from_raw_data_goes_around_a_mechanism(work):
    for seed, folder in enumerate("ab"):
        write_input(work / folder, seed)
    result = launch([*torchrun(2), str(SCRIPTS / "tap.py"), *lines()])
    assert result.returncode == 0, result.stderr
    for rank in (0, 1):
        for line, same in json.loads((work / f"same{rank}.json").read_text()).items():
            reports_in_the_clear = rank == 1 and line in TRUSTED.values()
            assert same["blind"] != reports_in_the_clear, (rank, line)
            assert not same.get("plain"), (rank, line)


def test_sites_refuse_a_comparison_that_drops_their_budget(work):
    command = "compare algorithms=[admm,dp_admm]"
    write_input(work / "a", 0)
    result = launch([*torchrun(2), "-m", "dptorch", *command.split(), *SITES.split()], cwd=work / "a")
    assert result.returncode != 0
    assert result.stderr.count("no proven noise") == 2
    assert not (work / "a/runs").exists()
