"""This communication hook runs a decentralized algorithm inside an ordinary DistributedDataParallel loop."""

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

_SGD_EXTRAS = ("momentum", "weight_decay", "maximize", "fused")  # with any of these, SGD's step is not −lr·grad


class GossipState:
    """This is the state of ``gossip_hook``, which makes each process one agent of ``graph``.

    ``algorithm(copies, network, **options)`` runs on copies of the parameters, once in each ``sgd.step()``. It sees
    the gradients as SGD would: accumulated, unscaled and clipped. It replaces them by the (x − x⁺)/lr that lands on
    its result. Give DDP ``broadcast_buffers=False``, or it sends the buffers around the hook. The hook sees no
    per-sample gradients, so it gives no differential privacy.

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
        if not _is_plain_sgd(sgd):
            raise InputError(
                "The hook needs plain torch.optim.SGD with no momentum, and not fused. For weight decay, pass l2."
            )
        trained = [_trainable(group["params"]) for group in sgd.param_groups]
        self.sgd = sgd
        self.network = DistributedNetwork(graph, device=trained[0][0].device, timeout=timeout)
        if self.network.agents != self.network.ranks:
            raise InputError(f"The graph needs one node for each of the {self.network.ranks} processes.")
        self._copies: dict[Tensor, Tensor] = {}
        groups = []
        for parameters in trained:
            copies = [parameter.detach().clone() for parameter in parameters]
            self._copies.update(zip(parameters, copies, strict=True))
            groups.append({"params": copies})
        self.optimizer = algorithm(groups, self.network, **options)
        self._waiting: list[tuple[Future[Tensor], Tensor]] = []
        self._is_hooked = False
        sgd.register_step_pre_hook(self._run_round)

    def receive(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """Return a future of the bucket's own gradients, in place of their all-reduce. The last bucket resolves all."""
        future: Future[Tensor] = Future()
        self._waiting.append((future, bucket.buffer()))
        if bucket.is_last():
            self._share_overflow([buffer for _, buffer in self._waiting])
            for waiting, buffer in self._waiting:
                waiting.set_result(buffer)
            self._waiting = []
            self._is_hooked = True
        return future

    def _share_overflow(self, buffers: list[Tensor]) -> None:
        """Fill the gradients with NaN if any rank's are not finite, so that GradScaler skips the step on all ranks."""
        overflows = torch.stack([~buffer.isfinite().all() for buffer in buffers]).any().float()
        dist.all_reduce(overflows, dist.ReduceOp.MAX)
        if overflows:
            for buffer in buffers:
                buffer.fill_(torch.nan)

    @torch.no_grad()
    def _run_round(self, sgd: torch.optim.Optimizer, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        """Run one round on the copies, just before SGD's step, and leave the gradients that lead SGD to its result."""
        if any(arguments[1:]) or named.get("closure"):
            raise InputError("With the gossip hook, call backward() and then step(), with no closure.")
        if not self._is_hooked:
            raise InputError("No backward pass has reached gossip_hook. Register it on the DDP model with this state.")
        for group, own in zip(sgd.param_groups, self.optimizer.param_groups, strict=True):
            own["lr"] = float(group["lr"])
        for parameter, copy in self._copies.items():
            copy.copy_(parameter)
            copy.grad = parameter.grad
        self.optimizer.step()
        for group in sgd.param_groups:
            for parameter in group["params"]:
                if parameter in self._copies:
                    move = (parameter - self._copies[parameter]) / (group["lr"] or torch.inf)
                    parameter.grad = move if parameter.grad is None else parameter.grad.copy_(move)


def _is_plain_sgd(optimizer: object) -> bool:
    if not isinstance(optimizer, torch.optim.SGD):
        return False
    return not any(group.get(name) for group in optimizer.param_groups for name in _SGD_EXTRAS)


def _trainable(parameters: list[Tensor]) -> list[Tensor]:
    return [parameter for parameter in parameters if parameter.requires_grad]


def gossip_hook(state: GossipState, bucket: dist.GradBucket) -> Future[Tensor]:
    """Run one round of a decentralized algorithm for each step of SGD, in place of DDP's all-reduce.

    Register it by ``model.register_comm_hook(GossipState(...), gossip_hook)``.

    Args:
        state: The state that it was registered with.
        bucket: The gradients, which DDP passes.
    """
    return state.receive(bucket)
