"""Run a decentralized algorithm inside an ordinary DistributedDataParallel loop."""

from collections.abc import Callable
from typing import Any

import networkx as nx
import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from dptorch.comm.distributed import DistributedNetwork
from dptorch.comm.topology import Topology
from dptorch.errors import InputError
from dptorch.optim.base.optimizer import AgentOptimizer


class GossipState:
    """The state of ``gossip_hook``. Each process is one agent of ``graph``, and ``sgd`` is the loop's optimizer.

    ``algorithm(copies, network, **options)`` runs on copies of the parameters, once in each ``sgd.step()``. It sees
    the gradients as SGD would: accumulated, unscaled and clipped. It replaces them by the (x − x⁺)/lr that lands on
    its result. Give DDP ``broadcast_buffers=False``, or it sends the buffers around the hook. The hook sees only batch
    gradients, so it gives no differential privacy.

    Args:
        sgd: The loop's optimizer, which must be plain SGD.
        algorithm: The class of a gradient method.
        graph: A graph with one node for each process.
        timeout: The seconds to wait for a neighbour.
        options: More arguments for the algorithm.
    """

    def __init__(
        self,
        sgd: torch.optim.SGD,
        algorithm: Callable[..., AgentOptimizer],
        graph: Topology | nx.Graph,
        timeout: float = 60.0,
        **options: Any,
    ) -> None:
        if {"epsilon", "delta", "clip"} & set(options):
            raise InputError("The DDP hook cannot clip records, so it takes no budget. Use make_private.")
        extras = ("momentum", "weight_decay", "maximize", "fused")
        if not isinstance(sgd, torch.optim.SGD) or any(g.get(name) for g in sgd.param_groups for name in extras):
            raise InputError(
                "The hook needs plain torch.optim.SGD with no momentum, and not fused. For weight decay, pass l2."
            )
        trained = [[p for p in group["params"] if p.requires_grad] for group in sgd.param_groups]
        self.sgd = sgd
        self.network = DistributedNetwork(graph, device=trained[0][0].device, timeout=timeout)
        if self.network.agents != self.network.ranks:
            raise InputError(f"The graph needs one node for each of the {self.network.ranks} processes.")
        self._copies = {p: p.detach().clone() for group in trained for p in group}
        self.optimizer = algorithm([{"params": [self._copies[p] for p in g]} for g in trained], self.network, **options)
        self._waiting: list[tuple[Future[Tensor], Tensor]] = []
        self._is_hooked = False
        sgd.register_step_pre_hook(self._run_round)

    def receive(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """Each rank keeps its own gradients."""
        future: Future[Tensor] = Future()
        self._waiting.append((future, bucket.buffer()))
        if bucket.is_last():
            self._share_overflow([buffer for _, buffer in self._waiting])
            for waiting, buffer in self._waiting:
                waiting.set_result(buffer)
            self._waiting, self._is_hooked = [], True
        return future

    def _share_overflow(self, buffers: list[Tensor]) -> None:
        """GradScaler skips a step whose gradients are not finite, and all ranks must skip it together."""
        overflows = torch.stack([~buffer.isfinite().all() for buffer in buffers]).any().float()
        dist.all_reduce(overflows, dist.ReduceOp.MAX)
        for buffer in buffers if overflows else ():
            buffer.fill_(torch.nan)

    @torch.no_grad()
    def _run_round(self, sgd: torch.optim.Optimizer, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        if any(arguments[1:]) or named.get("closure"):
            raise InputError("With the gossip hook, call backward() and then step(), with no closure.")
        if not self._is_hooked:
            raise InputError("No backward pass has reached gossip_hook. Register it on the DDP model with this state.")
        for group, own in zip(sgd.param_groups, self.optimizer.param_groups, strict=True):
            own["lr"] = float(group["lr"])
        for parameter, copy in self._copies.items():
            copy.copy_(parameter).grad = parameter.grad
        self.optimizer.step()
        for group in sgd.param_groups:
            for parameter in filter(self._copies.__contains__, group["params"]):
                move = (parameter - self._copies[parameter]) / (group["lr"] or torch.inf)
                parameter.grad = move if parameter.grad is None else parameter.grad.copy_(move)


def gossip_hook(state: GossipState, bucket: dist.GradBucket) -> Future[Tensor]:
    """For ``model.register_comm_hook(GossipState(...), gossip_hook)``: one round for each step of SGD.

    Args:
        state: The state that it was registered with.
        bucket: The gradients, which DDP passes.
    """
    return state.receive(bucket)
