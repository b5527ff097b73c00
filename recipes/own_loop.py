"""Private logistic regression on a ring, in your own loop."""

import networkx as nx
import numpy as np

import dptorch as dp

generator = np.random.default_rng(0)
features = generator.normal(size=(4000, 5))
labels = features @ [2, -1, 0, 0, 1] + generator.logistic(size=4000) > 0

network = dp.Network(nx.cycle_graph(8))
objective = dp.LinearObjective(dp.Records.split(network, features, labels), "logistic", l2=0.01)
optimizer = dp.DPDZOA(objective.parameters(), network, lr=1.0, rho=0.3, average_after=50)
mechanism = dp.make_private(optimizer, objective, epsilon=2.0, delta=1e-5, clip=2.0, rounds=100)
for _ in range(100):
    optimizer.step(objective)

print("private:", optimizer.solution.mean(0).numpy().round(2), "at ε =", round(mechanism.ledger.epsilon(1e-5), 3))
print("pooled: ", dp.pooled_optimum(features, labels, "logistic", l2=0.01).round(2))
