"""The main job from end to end. make minimum runs this on the oldest versions that pyproject.toml admits."""

import numpy as np
import pytest
from helpers import launch, read_rows, solution, torchrun
from sklearn.linear_model import Lasso


@pytest.fixture
def table(work, regression):
    np.savetxt("t.csv", np.column_stack(regression), delimiter=",", header="a,b,c,d,e,f,y", comments="")
    return "data.path=t.csv data.scale=none data.test_fraction=0"


@pytest.mark.slow
def test_a_lasso_on_a_table_and_its_predictions(run, table, regression):
    out = run(f"{table} problem.l1=0.1")["out"]
    run(f"run={out} data.path=t.csv out=p.csv", command="predict")
    expected = Lasso(0.1, tol=1e-12).fit(*regression).predict(regression[0])
    np.testing.assert_allclose([float(row[0]) for row in read_rows("p.csv")[1:]], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["dgd", "newton"])
def test_a_large_ring(run, algorithm):
    gap = run(f"algorithm={algorithm} agents=3000 rounds=1")["spectral_gap"]
    assert gap == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / 3000)), rel=1e-3)


@pytest.mark.slow
def test_a_private_comparison(run):
    out = run("algorithms=[dp_admm,dp_dzoa,dgd] privacy.epsilon=2 rounds=5 batch_size=5", command="compare")["out"]
    assert [row.count("certified") for row in read_rows(out / "compare.csv")] == [0, 1, 1, 1]


@pytest.mark.slow
def test_a_private_module(run):
    assert run("problem=mlp data=digits privacy.epsilon=8 batch_size=64 rounds=40")["metrics"]["test_accuracy"] > 0.5


@pytest.mark.slow
def test_two_ranks_over_tls(run, table, work):
    for site in (0, 1):
        run(f"site={site} out=tls", command="certificate")
    result = launch([*torchrun(2), "-m", "dptorch", "run", *table.split(), "tls=tls", "out=two"])
    assert result.returncode == 0, result.stderr
    np.testing.assert_allclose(solution(work / "two"), solution(run(table)["out"]), atol=1e-8)
