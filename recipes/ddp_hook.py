"""PDG-DS between neighbours, in an ordinary DistributedDataParallel loop.

torchrun --standalone --nproc-per-node 3 recipes/ddp_hook.py
"""

import networkx as nx
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import dptorch as dp

dist.init_process_group("gloo")
torch.manual_seed(dist.get_rank())
features = torch.randn(64, 3)
targets = features @ torch.tensor([[1.0], [-2.0], [0.5]])

model = DistributedDataParallel(torch.nn.Linear(3, 1), broadcast_buffers=False)
sgd = torch.optim.SGD(model.parameters(), lr=0.1)
model.register_comm_hook(dp.GossipState(sgd, dp.PDGDS, nx.cycle_graph(dist.get_world_size())), dp.gossip_hook)

for _ in range(200):
    sgd.zero_grad()
    torch.nn.functional.mse_loss(model(features), targets).backward()
    sgd.step()

print(f"rank {dist.get_rank()}: weights {model.module.weight.detach().numpy().round(3)}")
dist.destroy_process_group()
