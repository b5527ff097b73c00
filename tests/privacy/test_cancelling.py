from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import dptorch as dp
from dptorch.privacy.correlated_noise import exposure
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise

GRAPHS = [nx.cycle_graph(6), nx.star_graph(4), nx.lollipop_graph(4, 2), nx.complete_graph(5), nx.petersen_graph()]


def direct_exposure(graph, ratio, curious):
    """The largest squared Mahalanobis length of a unit change, given all that the adversary sees."""
    size, signs = len(graph), nx.incidence_matrix(graph, oriented=True).toarray()
    messages = np.hstack([np.eye(size), ratio * signs])  # as a map of all the independent draws
    worst = 0.0
    for spy in range(size) if curious else [None]:
        known = [] if spy is None else [spy, *(size + np.flatnonzero(signs[spy]))]
        view = np.vstack([messages, np.eye(messages.shape[1])[known]])
        precision = np.linalg.pinv(view @ view.T, hermitian=True, rcond=1e-14)
        worst = max(worst, *(precision[i, i] for i in range(size) if i != spy))
    return worst


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("adversary", ["agent", "eavesdropper"])
@pytest.mark.parametrize("ratio", [0.3, 5.0, 64.0, None])
def test_the_accounting_equals_the_covariance_of_the_view(graph, adversary, ratio):
    noise = CancellingNoise(dp.Network(graph), adversary, ratio)
    assert 1 <= noise.scale**2 / direct_exposure(graph, noise.ratio, adversary == "agent") + 1e-7 < 1 + 1e-5


@pytest.mark.parametrize("seed", [0, None])
def test_the_noise_has_the_covariance_that_is_accounted_for(seed):
    graph = GRAPHS[2]
    noise = CancellingNoise(dp.Network(graph, trials=2), "agent", 1.5, seed=seed)
    expected = noise.scale**2 * (np.eye(6) + 1.5**2 * nx.laplacian_matrix(graph).toarray())
    drawn = np.cov(noise.draw(200_000).numpy())
    np.testing.assert_allclose(drawn, np.kron(expected, np.eye(2)), atol=0.03 * expected.max())


@pytest.mark.parametrize("curious", [False, True])
def test_the_bound_for_large_graphs_is_valid_and_close(monkeypatch, curious):
    adjacency = dp.Topology(nx.random_regular_graph(4, 120, seed=0)).adjacency
    exact = exposure.exposure(adjacency, 1.0, curious)
    monkeypatch.setattr(exposure, "_EXACT_AGENTS", 0)
    assert exact <= exposure.exposure(adjacency, 1.0, curious) < 1.1 * exact


@pytest.mark.parametrize(
    "line",
    [
        "algorithm=dp_admm",
        "algorithm=push_pull topology=directed_ring",
        "algorithm=dzoa",
        "algorithm=fedavg algorithm.local_steps=2",
    ],
)
def test_combinations_without_a_proof_are_refused(refused, line):
    assert "noise" in refused(f"run {line} privacy.epsilon=1 privacy.noise=cancelling")


@pytest.mark.slow
def test_the_tuned_preset_keeps_its_ranking(run):
    def error(line):
        summary = run(f"experiment=dzoa_paper privacy.round_epsilon=0.95 trials=100 seed=1 log_every=200 {line}")
        return summary["metrics"]["normalized_error"]

    shared_noise = "privacy.noise=cancelling privacy.adversary=eavesdropper"
    dp_admm = error("algorithm=dp_admm")
    assert dp_admm <= 0.15
    assert error("algorithm=dp_dzoa") <= 1.1 * dp_admm
    assert error(f"algorithm=dp_dzoa {shared_noise}") <= 0.5 * dp_admm
    assert error(f"algorithm=dgd {shared_noise}") <= 1.5 * error("algorithm=curator")


def brute_force(graph, ratio, coalition):
    """As ``direct_exposure``, over every coalition."""
    size, signs = len(graph), nx.incidence_matrix(graph, oriented=True).toarray()
    messages, worst = np.hstack([np.eye(size), ratio * signs]), 0.0
    for spies in map(list, combinations(range(size), coalition)):
        unknown = np.concatenate([~np.isin(range(size), spies), ~signs[spies].any(0)])
        honest = np.delete(messages, spies, axis=0)[:, unknown]
        worst = max(worst, np.linalg.inv(honest @ honest.T).diagonal().max())
    return worst


@pytest.mark.parametrize(
    "graph, factors",
    [
        (nx.cycle_graph(10), [1.066, 3.162, 3.162, 3.162]),
        (nx.circulant_graph(10, [1, 3]), [1.056, 1.120, 1.201, 3.162]),
        (nx.complete_graph(10), [1.055, 1.119, 1.196, 1.292]),
    ],
)
@pytest.mark.parametrize("coalition", [1, 2, 3, 4])
def test_coalitions_against_brute_force(graph, factors, coalition):
    on_edges = exposure.coalition_exposure(dp.Topology(graph).adjacency, 32.0, coalition)
    assert 1 <= on_edges / brute_force(graph, 32.0, coalition) + 1e-7 < 1 + 1e-5
    assert (10 * on_edges) ** 0.5 == pytest.approx(factors[coalition - 1], abs=5e-3)
    noise = CancellingNoise(dp.Network(graph), gossip_steps=None, coalition=coalition)
    keyed = nx.complete_graph(10) if "all pairs" in noise.description else graph
    assert 1 <= noise.scale**2 / brute_force(keyed, 32.0, coalition) + 1e-7 < 1 + 1e-5
    assert (10 * noise.scale**2) ** 0.5 < 1.3


@pytest.mark.parametrize("seed", [0, None])
def test_terms_between_all_pairs_have_the_covariance_that_is_accounted_for(seed):
    noise = CancellingNoise(dp.Network(nx.cycle_graph(6), trials=2), ratio=1.5, seed=seed, coalition=2)
    covariance = np.eye(6) + 1.5**2 * 2 / 5 * (6 * np.eye(6) - 1)  # an agent's shared noise is as on its two edges
    np.testing.assert_allclose(np.cov(noise.draw(200_000)), noise.scale**2 * np.kron(covariance, np.eye(2)), atol=0.03)
    assert noise.scale**2 == pytest.approx(brute_force(nx.complete_graph(6), 1.5 * 0.4**0.5, 2), rel=1e-5)


def test_a_large_graph_has_no_cliff_and_an_earlier_state_keeps_its_edges(monkeypatch):
    def noise(agents):
        return CancellingNoise(dp.Network(nx.random_regular_graph(6, agents, seed=0)), ratio=16.0)

    monkeypatch.setattr(exposure, "_EXACT_AGENTS", 300)
    below, above = noise(300), noise(302)
    assert 0.8 < above.scale / below.scale < 1
    above.follow("cancelling (ratio 16, scale 0.15)")
    assert above.scale > 2 * below.scale
    assert "pairs" not in above.description


@pytest.mark.slow
def test_an_untrusted_server_sees_noise_and_the_model_does_not(run):
    line = "privacy.epsilon=1 agents=20 data.records=100 trials=10 seed=0"
    errors = [
        run(f"{line} {more}")["metrics"]["normalized_error"]
        for more in ("algorithm=fedavg", "algorithm=fedavg privacy.noise=cancelling", "algorithm=curator")
    ]
    assert errors[1] < min(0.5 * errors[0], 1.4 * errors[2])
