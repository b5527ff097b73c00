"""Graphs, mixing, hooks and random streams, on a perfect network in one process."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import stats

import dptorch as dp
from dptorch._utils.random_streams import Stream
from dptorch.comm.graphs import GRAPHS, named_graph
from dptorch.data.graphs import read_graph


@pytest.mark.parametrize("name", sorted(set(GRAPHS) - {"directed_ring"}))
@pytest.mark.parametrize("agents", [1, 10])
def test_mixing_is_the_metropolis_matrix(name, agents):
    graph = named_graph(name, agents)
    expected = np.zeros((agents, agents))
    for i, j in graph.edges:
        expected[i, j] = expected[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
    expected += np.diag(1 - expected.sum(1))
    values = torch.randn(agents, 3, 4, dtype=torch.float64)
    (mixed,) = dp.Network(graph, trials=3).mix(x=values.flatten(0, 1))
    np.testing.assert_allclose(mixed.view(values.shape), np.einsum("ij,jtp->itp", expected, values), atol=1e-14)


@pytest.mark.parametrize("agents", [7, 3000])
def test_a_ring_has_the_known_spectral_gap(agents):
    gap = 2 / 3 * (1 - np.cos(2 * np.pi / agents))
    assert dp.Topology(nx.cycle_graph(agents)).spectral_gap == pytest.approx(gap, rel=1e-3)


def test_a_disconnected_graph_is_refused_with_its_parts():
    with pytest.raises(dp.InputError, match=r"\{a, b\}; \{c, d\}"):
        dp.Topology(nx.Graph([("a", "b"), ("c", "d")]))


def test_weights_that_are_not_stochastic_are_refused():
    with pytest.raises(dp.InputError, match="row 1 sums to 0.9"):
        dp.Topology(nx.path_graph(2), [[0.5, 0.5], [0.5, 0.4]])


def test_what_a_hook_withholds_stays_with_the_sender():
    network = dp.Network(nx.path_graph(2))
    network.register_hook(lambda sent: sent.payload / 2)
    assert network.mix(x=torch.tensor([[2.0], [4.0]]))[0].tolist() == [[2.5], [3.5]]


def test_a_curious_agent_sees_only_its_own_links():
    network = dp.Network(nx.cycle_graph(5))
    recorder = network.register_hook(dp.Recorder([0]))
    meter = network.register_hook(dp.TrafficMeter())
    network.mix(x=torch.arange(5.0)[:, None])
    (seen,) = recorder.view
    assert sorted(zip(seen.senders, seen.recipients, strict=True)) == [(0, 1), (0, 4), (1, 0), (4, 0)]
    assert sorted(seen.payload.flatten().tolist()) == [0, 1, 4]
    assert meter.messages == 10
    assert meter.bytes == 40


@pytest.mark.parametrize(
    "write",
    [nx.write_gml, nx.write_graphml, nx.write_edgelist, lambda graph, path: np.savetxt(path, nx.to_numpy_array(graph))],
)
def test_graph_files(tmp_path, write):
    write(nx.petersen_graph(), tmp_path / "graph")
    assert nx.is_isomorphic(read_graph(tmp_path / "graph"), nx.petersen_graph())


@pytest.mark.slow
@pytest.mark.parametrize("name, agents", [("Abilene.gml", 11), ("Abilene.graphml", 11), ("power.gml", 4941)])
def test_training_on_published_graphs(run, shared, name, agents):
    summary = run(f"algorithm=extra rounds=600 data.records=5 topology.path={shared}/topology/{name}")
    assert summary["agents"] == agents
    assert summary["metrics"]["objective"] < 0.3


@pytest.mark.parametrize("kind, law", [("normal", "norm"), ("uniform", "uniform"), ("laplace", "laplace")])
def test_streams_have_their_distribution_on_any_split(kind, law):
    whole = getattr(Stream("test", 1, range(5), 5), kind)(4001)
    assert torch.equal(getattr(Stream("test", 1, range(2, 4), 5), kind)(4001), whole[2:4])
    assert stats.kstest(whole.flatten(), law).pvalue > 0.01
    assert np.abs(np.corrcoef(whole) - np.eye(5)).max() < 0.06


def test_streams_differ_by_purpose_and_without_a_seed(repeatable_keys):
    repeatable_keys.undo()  # the keys come from the operating system
    draws = [Stream(p, s, range(1), 1).normal(1).item() for p, s in [("a", 1), ("b", 1), ("a", None), ("a", None)]]
    assert len(set(draws)) == 4


@pytest.mark.parametrize(
    "graph", [nx.star_graph(1100), nx.grid_2d_graph(33, 33), nx.barabasi_albert_graph(1100, 2, seed=0)]
)
def test_a_large_graphs_lowest_eigenvalue_errs_low_by_little(graph):
    topology = dp.Topology(graph)
    assert 0 <= np.linalg.eigvalsh(topology.weights.toarray())[0] - topology.lowest_eigenvalue < 0.02
