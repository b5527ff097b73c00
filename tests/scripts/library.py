"""Checks of the distributed backend, on three ranks."""

import copy
import os

import networkx as nx
import numpy as np
import torch
from torch.nn.functional import mse_loss
from torch.nn.parallel import DistributedDataParallel

import dptorch as dp
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise


def check_joining_leaves_the_callers_scheduling_alone():
    policy = getattr(os, "sched_getscheduler", lambda thread: None)
    before = policy(0)
    dp.DistributedNetwork(3)
    assert policy(0) == before


def check_only_neighbouring_ranks_talk():
    network = dp.DistributedNetwork(nx.path_graph(6))
    send_and_receive = network.send_and_receive
    peers = []

    def note_the_peers(outgoing, incoming):
        peers.append((set(outgoing), set(incoming)))
        send_and_receive(outgoing, incoming)

    network.send_and_receive = note_the_peers
    network.mix(x=torch.ones(2, 3), y=torch.ones(2, 3))
    assert peers == [({network.rank - 1, network.rank + 1} & {0, 1, 2},) * 2]


def check_an_override_of_an_old_name_reaches_the_transport():
    class Counting(dp.DistributedNetwork):
        swaps = 0

        def swap(self, outgoing, incoming):
            self.swaps += 1
            super().swap(outgoing, incoming)

        def share(self, value):
            return super().share(value)[::-1]

    network = Counting(nx.complete_graph(3))
    (mixed,) = network.mix(x=torch.tensor([[3.0 * network.rank]]))
    torch.testing.assert_close(mixed, torch.tensor([[3.0]]))
    assert network.swaps == 1
    assert network.all_gather(network.rank) == [2, 1, 0]


def check_agreed_keys_cancel():
    network = dp.DistributedNetwork(nx.cycle_graph(7))
    noise = CancellingNoise(network, "eavesdropper", ratio=2.0)
    drawn = network.gather(noise.draw(100_000))
    expected = noise.scale**2 * (np.eye(7) + 4 * nx.laplacian_matrix(nx.cycle_graph(7)).toarray())
    assert drawn is None or np.abs(np.cov(drawn) - expected).max() < 0.04 * expected.max()


def check_keys_between_all_pairs_cancel():
    network = dp.DistributedNetwork(7)
    noise = CancellingNoise(network, ratio=2.0, gossip_steps=None, coalition=2)
    drawn = network.gather(noise.draw(100_000))
    expected = noise.scale**2 * (np.eye(7) + 4 * nx.laplacian_matrix(nx.complete_graph(7)).toarray())
    assert drawn is None or np.abs(np.cov(drawn) - expected).max() < 0.02 * expected.max()
    assert drawn is None or abs(drawn.sum(0).var() / (7 * noise.scale**2) - 1) < 0.03


def check_every_rank_reports_the_coordinators_epsilon():
    for preset in ("experiment=ev_charging", "experiment=cloud_7"):
        spent = dp.DistributedNetwork(3).all_gather(dp.run(preset, "rounds=6").summary["privacy"]["epsilon"])
        assert min(spent) == max(spent) > 0.099


def check_the_hook_and_a_plain_module_match_the_simulation(kind):
    torch.manual_seed(0)
    graph = nx.path_graph(3)
    features = torch.randn(24, 4).double()
    targets = torch.randn(24, 1).double()
    module = torch.nn.Sequential(torch.nn.Linear(4, 30), torch.nn.Tanh(), torch.nn.Linear(30, 1)).double()
    results = []
    for network in (dp.Network(graph), dp.DistributedNetwork(graph)):
        objective = dp.ModuleObjective(dp.Records.split(network, features, targets), copy.deepcopy(module), mse_loss)
        optimizer = kind(objective.parameters(), network, 0.02, seed=1)
        for _ in range(6):
            optimizer.step(objective)
        results.append(optimizer.solution)
    model = DistributedDataParallel(module, bucket_cap_mb=1e-4)
    buckets = set()
    sgd = torch.optim.SGD(model.parameters(), 0.02)
    own = slice(8 * network.rank, 8 * network.rank + 8)

    def counting_hook(state, bucket):
        buckets.add(bucket.index())
        return dp.gossip_hook(state, bucket)

    model.register_comm_hook(
        dp.GossipState(sgd, kind, graph, seed=1), counting_hook if kind is dp.DGD else dp.gossip_hook
    )
    for _ in range(6):
        sgd.zero_grad()
        mse_loss(model(features[own]), targets[own]).backward()
        sgd.step()
    assert len(buckets) > 1 or kind is not dp.DGD
    for found in (torch.nn.utils.parameters_to_vector(module.parameters()), results[1][0]):
        torch.testing.assert_close(found, results[0][network.rank], atol=1e-12, rtol=0)


def check_the_hook_follows_the_loops_own_step():
    def trained(channels_last=False, scaled=False, parts=1):
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 2), torch.nn.Flatten(), torch.nn.Linear(16, 1))
        model = DistributedDataParallel(module.to(memory_format=torch.channels_last) if channels_last else module)
        sgd = torch.optim.SGD(model.parameters(), 0.05)
        scaler = torch.amp.GradScaler("cpu", enabled=scaled)
        state = dp.GossipState(sgd, dp.DGD, nx.path_graph(3))
        model.register_comm_hook(state, dp.gossip_hook)
        images = torch.randn(3, 8, 3, 3, 3)[state.network.rank]
        for step in range(5 + scaled):
            sgd.zero_grad()
            overflows = scaled and step == 2 and state.network.rank == 1
            for part in images.chunk(parts):
                scaler.scale((model(part) - 1).square().mean() / parts * (1e38 if overflows else 1)).backward()
            scaler.step(sgd)
            scaler.update()
        return torch.cat([weight.flatten() for weight in module.parameters()])

    for options in ({"channels_last": True}, {"scaled": True}, {"parts": 2}):
        torch.testing.assert_close(trained(**options), trained())


if __name__ == "__main__":
    check_joining_leaves_the_callers_scheduling_alone()
    check_the_hook_follows_the_loops_own_step()
    check_only_neighbouring_ranks_talk()
    check_an_override_of_an_old_name_reaches_the_transport()
    check_agreed_keys_cancel()
    check_keys_between_all_pairs_cancel()
    check_every_rank_reports_the_coordinators_epsilon()
    for method in (dp.DGD, dp.DIGing, dp.AugDGM, dp.EXTRA, dp.PushPull, dp.PDGDS, dp.PDGNDS):
        check_the_hook_and_a_plain_module_match_the_simulation(method)
    print("checked")
    torch.distributed.destroy_process_group()
