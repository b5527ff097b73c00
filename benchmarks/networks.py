"""Faulty networks, beside a perfect one and beside tvopt."""

from collections.abc import Iterator

import networkx as nx
import numpy as np

import dptorch as dp
from benchmarks.common import STEP, Row, best_times, faster, logistic_data, logistic_job, train, within
from benchmarks.tracking import tvopt_costs


def failing_links() -> Iterator[Row]:
    data = logistic_data(10_000)
    graph = dp.Topology(nx.cycle_graph(10_000))
    jobs = [logistic_job(dp.Network(graph, faults=dp.Faults(links=chance)), data) for chance in (0.2, 0.0)]
    faulty, perfect = best_times(*(lambda job=job: train(*job, 50) for job in jobs), repeats=5)
    yield within(
        "Aug-DGM, 10,000 agents, 20% of links down, a round", "a perfect network", faulty / 50, perfect / 50, 2
    )


def lost_messages() -> Iterator[Row]:
    """tvopt's DGD reads a lost value as 0, so the two agree only without loss."""
    from tvopt import distributed_solvers, networks

    data = logistic_data(100)
    graph = dp.Topology(nx.cycle_graph(100))
    matrices = graph.adjacency.toarray(), graph.weights.toarray()

    def ours(loss: float, rounds: int) -> np.ndarray:
        network = dp.Network(graph, faults=dp.Faults(loss=loss))
        return train(*logistic_job(network, data, dp.DGD, decay=0), rounds).numpy()

    def theirs(loss: float, rounds: int) -> np.ndarray:
        problem = {"f": tvopt_costs(data), "network": networks.LossyNetwork(matrices[0], loss, matrices[1])}
        return distributed_solvers.dpgm(problem, STEP, num_iter=rounds)[:, 0].T

    np.testing.assert_allclose(ours(1e-300, 20), theirs(0.0, 20), atol=1e-10)
    mine, other = best_times(lambda: ours(0.2, 1000), lambda: theirs(0.2, 1000), repeats=5)
    yield faster("DGD, 100 agents, 20% of messages lost, a round", "tvopt", mine / 1000, other / 1000, 10)
