"""A linear run without privacy is right by default, or says that it is not."""

import json

import networkx as nx
import numpy as np
import pytest
import statsmodels.api as sm
import torch
from helpers import launch, read_rows, solution, torchrun, train
from sklearn import metrics
from sklearn.linear_model import LassoLars, LogisticRegression

import dptorch as dp

WHOLE = "data.path=t.csv data.test_fraction=0"


def write(columns, path="t.csv"):
    rows = zip(*columns.values(), strict=True)
    with open(path, "w") as file:
        file.write("\n".join(",".join(map(str, row)) for row in [columns, *rows]))


@pytest.fixture
def correlated(work):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(200, 1)) + 0.01 * generator.normal(size=(200, 6))
    targets = 1e3 * (features @ [3, -2, 1, 0, 0, 0] + 0.02 * generator.normal(size=200))
    write({f"x{j}": column for j, column in enumerate(features.T)} | {"y": targets})
    return LassoLars(0.01).fit((features - features.mean(0)) / features.std(0), targets).coef_


@pytest.mark.slow
@pytest.mark.parametrize("line", ["", "agents=20 trials=2", "agents=1", "algorithm=newton topology=directed_ring"])
def test_correlated_columns_reach_the_optimum_with_its_zeros(run, correlated, capsys, line):
    summary = run(f"{WHOLE} {line}")
    assert summary["converged"] is True
    assert f"kept {np.count_nonzero(correlated)} of 6" in capsys.readouterr().out
    np.testing.assert_allclose(solution(summary["out"])[:-1], correlated, rtol=1e-3, atol=0)
    assert int(read_rows(summary["out"] / "history.csv")[-1][0]) == summary["rounds"]


@pytest.mark.slow
@pytest.mark.parametrize("line, rounds", [("rounds=20", 20), ("algorithm=dgd", 2000), ("problem=absolute rounds=2", 2)])
def test_a_run_that_ends_short_says_so(run, correlated, capsys, line, rounds):
    summary = run(f"{WHOLE} {line}")
    assert (summary["converged"], summary["rounds"]) == (
        False,
        rounds,
    )
    assert "did not converge" in capsys.readouterr().out


@pytest.mark.slow
def test_a_private_run_and_a_comparison_keep_their_rounds(run):
    private = run("algorithm=dgd privacy.epsilon=1")
    assert (private["converged"], private["rounds"]) == (None, 200)
    out = run("algorithms=[admm,newton]", command="compare")["out"]
    assert [json.loads(file.read_text())["rounds"] for file in out.glob("*/summary.json")] == [200, 200]


@pytest.mark.slow
def test_an_adaptive_run_resumes_exactly(run, work, correlated):
    whole = run(f"{WHOLE} checkpoint_every=50 out=run")
    expected = solution(whole["out"])
    assert run("resume=true out=run")["rounds"] == whole["rounds"] > 150
    for file in sorted(work.glob("run/checkpoints/*.pt"))[1:]:
        file.unlink()
    assert run("resume=true out=run")["rounds"] == whole["rounds"]
    assert (solution(whole["out"]) == expected).all()


@pytest.mark.parametrize("loss, classes", [("squared", None), ("logistic", None), ("multinomial", 2)])
def test_newtons_inner_solver_agrees_with_the_gradient_one(regression, loss, classes):
    class Plain(dp.ADMM):
        def minimise(self, *arguments):  # a class with its own gets the gradient solver
            return super().minimise(*arguments)

    def iterates(kind):
        records = dp.Records.split(dp.Network(nx.path_graph(3)), regression[0], regression[1] > 3)
        objective = dp.LinearObjective(records, loss, l1=0.02, l2=0.01, classes=classes)
        return train(
            kind(objective.parameters(), records.network, 0.2, inner_steps=2000, tolerance=1e-12), objective, 5
        )

    np.testing.assert_allclose(iterates(dp.ADMM), iterates(Plain), atol=1e-9)


def test_newton_recovers_from_a_start_at_which_a_whole_step_diverges(regression):
    features, labels = regression[0][:, :2], regression[0][:, 0] + 2 * regression[0][:, 2] > 0
    objective = dp.LinearObjective(dp.Records.split(dp.Network(3), features, labels), "logistic")
    objective.weight += 6
    expected = LogisticRegression(C=np.inf, tol=1e-12).fit(features, labels)
    found = train(dp.Newton(objective.parameters(), objective.network), objective, 25)
    np.testing.assert_allclose(found[0], [*expected.coef_[0], *expected.intercept_], atol=1e-6)


@pytest.mark.parametrize("graph", [nx.path_graph(7), nx.star_graph(6), nx.cycle_graph(7, nx.DiGraph), 7])
def test_an_exact_sum_keeps_to_the_links(graph):
    network, values = dp.Network(graph, trials=2), torch.randn(14, 3).double()
    recorder = network.register_hook(dp.Recorder())
    torch.testing.assert_close(network.sum("v", values), values.view(7, 2, 3).sum(0).repeat(7, 1))
    links = [pair for sent in recorder.view for pair in zip(sent.senders, sent.recipients, strict=True)]
    assert len(links) == 14 if graph == 7 else len(links) == 12 and all(graph.has_edge(*pair) for pair in links)


@pytest.fixture
def study(work):
    generator = np.random.default_rng(1)
    age, ward = generator.normal(60, 12, 300).round(1), generator.choice(list("abc"), 300)
    score = 0.05 * (age - 60) + (ward == "b") + generator.logistic(size=300)
    return (
        {"age": age, "ward": ward},
        sm.add_constant(np.column_stack([age, ward == "b", ward == "c"]), prepend=False),
        score,
    )


def assert_matches(folder, fit):
    header, *rows = read_rows(folder / "coefficients.csv")
    assert header == ["name", "value", "std_error", "ci_low", "ci_high", "p_value"]
    assert rows.pop(1) == ["ward=a", "0.0", "", "", "", ""]
    expected = np.column_stack([fit.params, fit.bse, fit.conf_int(), fit.pvalues])
    np.testing.assert_allclose(np.array([row[1:] for row in rows], dtype=float), expected, rtol=1e-6)


def test_least_squares_has_the_statistics_of_statsmodels(run, study):
    columns, design, score = study
    write(columns | {"y": score})
    summary = run(f"{WHOLE} algorithm=newton algorithm.coordinator=true problem.l1=0")
    assert_matches(summary["out"], sm.OLS(score, design).fit())
    assert summary["metrics"]["normalized_error"] < 1e-12  # although the optimum is not unique


@pytest.mark.slow
def test_sites_get_the_logistic_statistics_of_their_pooled_records(run, work, study):
    columns, design, score = study
    columns["y"] = (score > 0).astype(int)
    write(columns)
    for site, rows in enumerate(np.split(np.arange(300), [40, 200])):
        write({name: values[rows] for name, values in columns.items()}, f"site{site}.csv")
    run("data.path=t.csv out=schema.json", command="schema")
    line = "algorithm=newton problem=logistic problem.l2=0 data.path=site{agent}.csv data.schema=schema.json agents=3"
    result = launch([*torchrun(2), "-m", "dptorch", "run", *line.split(), "data.test_fraction=0", "out=run"])
    assert result.returncode == 0, result.stderr
    assert_matches(work / "run", sm.Logit(columns["y"], design).fit(tol=1e-12, disp=False))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["newton", "admm"])
@pytest.mark.parametrize("culprit", ["age", "ward=c"])
def test_separable_classes_are_named(run, study, capsys, algorithm, culprit):
    columns, _, score = study
    write(columns | {"y": columns["age"] > 60 if culprit == "age" else (score > 0) | (columns["ward"] == "c")})
    assert run(f"{WHOLE} algorithm={algorithm} problem=logistic problem.l2=0")["converged"] is False
    assert culprit in next(line for line in capsys.readouterr().out.splitlines() if "separable" in line)


@pytest.mark.parametrize("line, words", [("data.features=3000", "too much"), ("problem=hinge", "logistic")])
def test_newton_refuses_what_it_cannot_solve(refused, line, words):
    assert words in refused(f"run algorithm=newton {line}")


@pytest.mark.slow
@pytest.mark.parametrize("name, marks", [("train", ("T", "F")), ("is_test", (0, 1)), ("part", ("train", "test"))])
def test_metrics_on_a_given_split_are_scikit_learns(run, study, name, marks):
    columns, design, score = study
    labels, trains = (score > 0).astype(int), np.arange(300) % 3 > 0
    write(columns | {name: np.where(trains, *marks), "y": labels})
    line = f"data.path=t.csv data.split_column={name} problem.l1=0 problem.l2=0"
    summary, truth = run(f"{line} problem=logistic"), labels[~trains]
    predicted = sm.Logit(labels[trains], design[trains]).fit(disp=False).predict(design[~trains])
    assert summary["metrics"]["test_auc"] == pytest.approx(metrics.roc_auc_score(truth, predicted))
    assert summary["metrics"]["test_log_loss"] == pytest.approx(metrics.log_loss(truth, predicted))
    constant = metrics.log_loss(truth, np.full(100, labels[trains].mean()))
    assert summary["metrics_constant"]["test_log_loss"] == pytest.approx(constant)
    predicted = sm.OLS(labels[trains], design[trains]).fit().predict(design[~trains])
    assert run(line)["metrics"]["test_r2"] == pytest.approx(metrics.r2_score(truth, predicted))


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, objective",
    [
        ("AmesHousing.csv problem.l1=500 data.drop=[Order,PID]", 5.124128e8),
        ("Credit.csv", 4747.3148),
        ("bank.csv problem=logistic data.partition_column=job", 0.24872739),
    ],
)
def test_public_tables_reach_scikit_learns_objective(run, shared, line, objective):
    summary = run(f"data.test_fraction=0 data.path={shared}/tables/{line}")
    assert summary["metrics"]["objective"] == pytest.approx(objective, rel=1e-6)
    assert summary["converged"]
    assert summary["metrics"]["normalized_error"] < 1e-6


def test_the_textbooks_split_of_the_prostate_data(run, shared):
    summary = run(f"data.path={shared}/tables/prostate.txt data.drop=[id] data.split_column=train problem.l1=0")
    assert summary["metrics"]["test_mse"] == pytest.approx(0.521, abs=5e-4)
