"""The same settings give the same run, whether they come from fit, the command line, a config file or an estimator."""

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import solution

import dptorch as dp

pytestmark = pytest.mark.filterwarnings("ignore")

CASES = [
    ({}, {}, "admm"),
    ({"epsilon": 1.0}, {"privacy.epsilon": 1}, "dp_newton"),
    ({"epsilon": 1.0, "momentum": 0.8}, {"privacy.epsilon": 1, "algorithm.momentum": 0.8}, "dp_newton"),
    ({"epsilon": 1.0, "gossip_steps": 2}, {"privacy.epsilon": 1, "algorithm.gossip_steps": 2}, "dgd"),
    (
        {"budget": dp.Budget(1.0, noise="cancelling")},
        {"privacy.epsilon": 1, "privacy.noise": "cancelling"},
        "dp_newton",
    ),
    ({"epsilon": 1.0, "loss": "hinge"}, {"privacy.epsilon": 1, "problem.loss": "hinge"}, "dgd"),
    ({"epsilon": 1.0, "faults": dp.Faults(loss=0.2)}, {"privacy.epsilon": 1, "faults.loss": 0.2}, "dgd"),
    ({"compression": "top_k", "keep": 2}, {"compression": "top_k", "compression.keep": 2}, "dgd"),
    (
        {"byzantine": dp.Byzantine([0]), "topology": "complete"},
        {"byzantine.agents": [0], "topology": "complete"},
        "dgd",
    ),
]


@pytest.fixture
def table(work):
    """Features of unit scale, with a schema that leaves them as they are, which is how an estimator takes them."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(300, 3)).round(3), columns=["a", "b", "c"])
    frame["y"] = (frame.a + generator.logistic(size=300) > 0) * 1
    frame.to_csv("table.csv", index=False)
    dp.make_schema(frame.head(0), problem="logistic", out="schema.json")
    return frame


def decisions(summary):
    return {name: summary[name] for name in ("algorithm", "agents", "rounds", "chosen", "privacy")}


def nested(keys):
    tree = {}
    for key, value in keys.items():
        section, _, name = key.rpartition(".")
        if section and isinstance(tree.get(section), str):
            tree[section] = {"name": tree[section]}
        (tree.setdefault(section, {}) if section else tree)[name] = value
    return tree


@pytest.mark.slow
@pytest.mark.parametrize("keywords, keys, algorithm", CASES, ids=[str(list(case[0])) for case in CASES])
def test_fit_the_command_line_and_a_config_file_agree(run, work, table, keywords, keys, algorithm):
    keys = {
        "problem": "logistic",
        "data.path": "table.csv",
        "data.schema": "schema.json",
        "seed": 3,
        "rounds": 5,
    } | keys
    (work / "own.yaml").write_text(yaml.safe_dump(nested(keys)))
    fitted = dp.fit("logistic", table, schema="schema.json", seed=3, rounds=5, out="fitted", **keywords)
    assert fitted.summary["algorithm"] == algorithm
    for line in (" ".join(f"{key}={value}" for key, value in keys.items()), "--config-name own"):
        summary = run(line)
        assert decisions(summary) == decisions(fitted.summary)
        np.testing.assert_array_equal(solution(summary["out"]), solution(fitted.folder))


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["independent", "cancelling"])
def test_a_private_estimator_decides_as_fit_and_the_command_line_do(run, table, noise):
    X, y = table[["a", "b", "c"]].to_numpy(), table.y.to_numpy()
    estimator = dp.LogisticRegression(C=1 / (0.001 * 300), epsilon=1.0, noise=noise, classes=[0, 1]).fit(X, y)
    fitted = dp.fit("logistic", (X, y), epsilon=1.0, noise=noise, test_fraction=0, classes=[0, 1])
    typed = run(
        f"problem=logistic data.path=table.csv data.schema=schema.json data.test_fraction=0 privacy.epsilon=1 "
        f"privacy.noise={noise}"
    )
    assert estimator.guarantee_["guarantee"] == "certified"
    assert decisions(estimator.summary_) == decisions(fitted.summary)
    assert decisions(estimator.summary_) == decisions(typed)


def test_an_estimator_without_a_budget_is_fit_with_preconditioning(regression):
    estimator = dp.Lasso(0.05).fit(*regression)
    fitted = dp.fit("lasso", regression, l1=0.05, precondition=True, test_fraction=0)
    assert decisions(estimator.summary_) == decisions(fitted.summary)
    assert [*estimator.coef_, estimator.intercept_] == list(fitted.coefficients.values())


@pytest.mark.slow
def test_compare_agrees_with_its_command(run, work, table):
    results = dp.compare(
        "logistic", table, schema="schema.json", algorithms=["admm", "dgd", dp.DPADMM], budgets=[1, 2],
        noise="cancelling", gossip_steps=2, rounds=4, seed=3, out="called",
    )  # fmt: skip
    run(
        "problem=logistic data.path=table.csv data.schema=schema.json algorithms=[admm,dgd,dp_admm] budgets=[1,2] "
        "privacy.noise=cancelling algorithm.gossip_steps=2 rounds=4 seed=3 out=typed",
        command="compare",
    )
    assert list(results) == pd.read_csv("typed/compare.csv").run.tolist()
    for name, result in results.items():
        np.testing.assert_array_equal(solution(work / "typed" / name), solution(result.folder))
