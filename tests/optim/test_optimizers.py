import io
import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import GRAPH_METHODS, PRIVATE_METHODS, train
from sklearn.linear_model import ElasticNet
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

import dptorch as dp

# Each method's settings, and how near 1,500 rounds bring it to the optimum, without and with l1.
TABLE = [
    (dp.ADMM, {"rho": 0.3}, 1e-8, 1e-8),
    (dp.DPDZOA, {"lr": 0.2, "rho": 0.3}, 1e-8, 1e-8),
    (dp.DPADMM, {"lr": 0.5, "rho": 0.3}, 1e-4, 1e-2),
    (dp.DGD, {}, 3e-2, 3e-2),
    (dp.DGD, {"adapt_first": True, "gossip_steps": 3}, 1e-2, 1e-2),
    (dp.DIGing, {"lr": 0.05}, 1e-8, 1e-2),
    (dp.AugDGM, {}, 1e-8, 1e-8),
    (dp.EXTRA, {}, 1e-8, 1e-8),
    (dp.PushPull, {"lr": 0.03}, 1e-8, 1e-2),
    (dp.PushPull, {"lr": 0.03, "private_weights": True}, 1e-8, 1e-2),
    (dp.PDGDS, {"per_coordinate": True}, 3e-2, 3e-2),
    (dp.PDGNDS, {"lr": 0.05}, 1e-6, 1e-2),
    (dp.PDGNDS, {"lr": 0.05, "hops": 1}, 1e-6, 1e-2),
    (dp.FedAvg, {"local_steps": 3, "decay": 0.8}, 1e-2, 1e-2),
    (dp.Curator, {}, 1e-8, 1e-8),
]


def problem(regression, graph=None, trials=1, **options):
    network = dp.Network(graph or nx.cycle_graph(5), trials)
    owners = np.minimum(np.arange(83) // 14, network.agents - 1)  # unequal counts
    return network, dp.LinearObjective(dp.Records.split(network, *regression, owners), **options)


def sklearn_optimum(regression, l1):
    model = ElasticNet(l1 + 0.05, l1_ratio=max(l1 / (l1 + 0.05), 1e-14), tol=1e-15, max_iter=500)
    with warnings.catch_warnings(action="ignore"):
        return np.append(model.fit(*regression).coef_, model.intercept_)


@pytest.mark.slow
@pytest.mark.parametrize("kind, options, smooth, rough", TABLE)
@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_every_agent_reaches_the_pooled_optimum(regression, kind, options, smooth, rough, l1):
    network, objective = problem(regression, l1=l1, l2=0.05)
    found = train(kind(objective.parameters(), network, seed=0, **options), objective, 1500)
    assert np.abs(found - sklearn_optimum(regression, l1)).max() < (rough if l1 else smooth)


@pytest.mark.parametrize("kind, graph", [(dp.ADMM, nx.empty_graph(1)), (dp.AugDGM, nx.complete_bipartite_graph(3, 3))])
def test_lasso_with_one_agent_and_with_negative_eigenvalues(regression, kind, graph):
    network, objective = problem(regression, graph, l1=0.1, l2=0.05)
    found = train(kind(objective.parameters(), network), objective, 600)
    assert np.abs(found - sklearn_optimum(regression, 0.1)).max() < 1e-8


def test_only_push_pull_takes_a_directed_graph(regression):
    network, objective = problem(regression, nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]), l2=0.05)
    found = train(dp.PushPull(objective.parameters(), network, 0.03), objective, 1500)
    assert np.abs(found - sklearn_optimum(regression, 0)).max() < 1e-8
    with pytest.raises(dp.InputError, match="symmetric"):
        dp.EXTRA(objective.parameters(), network)


@pytest.mark.parametrize("kind", [dp.DGD, dp.DIGing, dp.AugDGM, dp.EXTRA, dp.PushPull])
def test_iterates_follow_the_published_rules(regression, kind):
    network, objective = problem(regression, nx.lollipop_graph(3, 2))
    topology, step = network.topology, 0.05
    w, r, c = (m.toarray() for m in (topology.weights, topology.row_stochastic, topology.column_stochastic))
    x = np.zeros((5, 7))
    y = g = objective.gradient(torch.tensor(x)).numpy()
    earlier = None
    for _ in range(6):
        new = w @ x - step * g
        if kind is dp.EXTRA and earlier:
            new = (x + w @ x) - (earlier[0] + w @ earlier[0]) / 2 - step * (g - earlier[1])
        new = {dp.DIGing: w @ x - step * y, dp.AugDGM: w @ (x - step * y), dp.PushPull: r @ x - step * y}.get(kind, new)
        earlier, x, g = (x, g), new, objective.gradient(torch.tensor(new)).numpy()
        change = g - earlier[1]
        y = w @ y + change if kind is dp.DIGing else (w if kind is dp.AugDGM else c) @ (y + change)
    np.testing.assert_allclose(train(kind(objective.parameters(), network, step, decay=0), objective, 6), x, atol=1e-12)


@pytest.mark.parametrize("kind", [dp.ADMM, dp.DZOA, *PRIVATE_METHODS])
def test_a_saved_state_continues_exactly(regression, kind):
    def fresh(seed):
        network, objective = problem(regression, trials=2, l1=0.01)
        options = {"inner_steps": 5, "lipschitz": 5.0} if kind is dp.DZOA else {}
        optimizer = kind(objective.parameters(), network, seed=seed, average_after=2, **options)
        if kind in PRIVATE_METHODS:
            dp.make_private(optimizer, objective, rounds=9, epsilon=1.0, seed=seed)
        return optimizer, objective

    (first, objective), (second, other), file = fresh(0), fresh(None), io.BytesIO()
    train(first, objective, 4)
    torch.save([first.state_dict(), objective.state_dict()], file)
    for part, state in zip((second, other), torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True):
        part.load_state_dict(state)
    assert np.array_equal(train(first, objective, 5), train(second, other, 5))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*GRAPH_METHODS, dp.DPADMM, dp.FedAvg])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_ordinary_loop_with_groups_and_a_scheduler(kind, dtype):
    places = torch.arange(8.0, dtype=dtype).view(4, 2)
    moving, frozen = (torch.zeros(4, 2, dtype=dtype, requires_grad=True) for _ in range(2))
    optimizer = kind([{"params": [moving]}, {"params": [frozen], "lr": 1e-9}], dp.Network(nx.cycle_graph(4)), lr=0.1)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 400, 0.5)
    for _ in range(500):
        optimizer.zero_grad()
        ((moving - places).square().sum() / 2 + (frozen - places).square().sum()).backward()
        optimizer.step()
        scheduler.step()
    assert moving.dtype == dtype
    assert optimizer.param_groups[0]["lr"] == 0.05
    assert (moving.mean(0) - places.mean(0)).abs().max() < 0.1
    assert frozen.abs().max() < 0.05


def test_torchs_step_hooks_and_profiler_see_each_step(regression):
    network, objective = problem(regression)
    optimizer, rounds = dp.DGD(objective.parameters(), network), []
    for register in (
        optimizer.register_step_pre_hook,
        optimizer.register_step_post_hook,
        register_optimizer_step_pre_hook,
        register_optimizer_step_post_hook,
    ):
        with register(lambda stepped, args, kwargs: rounds.append(stepped.round)):
            optimizer.step(objective)
    assert rounds == [0, 2, 2, 4]
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        optimizer.step(objective)
    assert "Optimizer.step#DGD.step" in {event.name for event in profile.events()}


def test_dzoa_minimises_a_black_box():
    places, x = torch.tensor([[1.0, 0.0], [0.0, 1.0], [2.0, 2.0]]).double(), torch.zeros(3, 2).double()
    optimizer = dp.DZOA([x], dp.Network(nx.cycle_graph(3)), rho=0.3, inner_steps=50, lipschitz=1.0, seed=0)
    found = train(optimizer, lambda points: (points - places[:, None]).square().sum(2) / 2, 30)
    np.testing.assert_allclose(found, 1.0, atol=0.05)
    with pytest.raises(dp.InputError, match="float64"):
        dp.DZOA([x.float()], optimizer.network)


def test_dp_dzoa_finds_a_median_from_loss_values_along_few_directions(regression):
    network, points = dp.Network(nx.cycle_graph(3)), regression[0][:81, :3]
    records = dp.Records.split(network, points, np.zeros(81))
    objective = dp.BlackBoxObjective(records, lambda at, x, _: torch.cdist(at, x, p=1), size=3)
    optimizer = dp.DPDZOA(objective.parameters(), network, 0.1, 0.5, directions=2, average_after=300, seed=0)
    assert np.abs(train(optimizer, objective, 600) - np.median(points, axis=0)).max() < 0.03


def test_one_hop_pdg_sends_half_the_bytes_of_diging(run):
    lines = ("diging", "pdg_nds algorithm.hops=1", "pdg_nds")
    assert [run(f"agents=8 rounds=10 algorithm={a}")["traffic"]["bytes"] / (16 * 88) for a in lines] == [20, 10, 19]


@pytest.mark.parametrize(
    "kind, options", [(dp.PDGDS, {"decay": 0.5}), (dp.DIGing, {"decay": 0}), (dp.DGD, {"decay": 2})]
)
def test_a_schedule_outside_the_conditions_is_refused(regression, kind, options):
    network, objective = problem(regression, l1=0.1)
    with pytest.raises(dp.InputError, match="decay"):
        kind(objective.parameters(), network, **options)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["admm", "diging", "aug_dgm", "extra", "push_pull", "pdg_nds", "dgd", "pdg_ds"])
def test_default_steps_reach_scikit_learns_objective_on_heart_scale(run, shared, algorithm):
    summary = run(
        f"algorithm={algorithm} problem=logistic problem.l2=0.01 problem.intercept=false data.test_fraction=0 "
        f"data.path={shared}/libsvm/heart_scale agents=10 rounds={300 if algorithm == 'admm' else 5000}"
    )
    assert abs(summary["metrics"]["objective"] - 0.37877524) < (1e-3 if algorithm in ("dgd", "pdg_ds") else 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        *(f"algorithm={name} topology=grid agents=36" for name in ("diging", "aug_dgm", "extra", "pdg_nds")),
        "algorithm=aug_dgm topology=grid agents=36 problem.l1=0.01",
        "algorithm=push_pull topology=directed_ring agents=12",
        "algorithm=push_pull topology=star agents=120",
        "algorithm=push_pull topology=star agents=220",
    ],
)
def test_default_steps_are_stable_on_grids_hubs_and_directed_cycles(run, line):
    metrics = run(f"problem=ridge problem.l2=2 data.records=40 rounds=4000 log_every=4000 {line}")["metrics"]
    assert metrics["normalized_error"] < 1e-6
