"""Tensors between ranks, in one batch, with errors that name the peer."""

from collections.abc import Mapping
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

from dptorch.comm.transports.tls import Session, sealed_size
from dptorch.comm.transports.waiting import moment, watch
from dptorch.errors import PeerLost

SET_UP_PATIENCE = 10  # loading data may take this many time-outs
ByPeer = Mapping[int, Tensor]


class Transfers:
    """Through gloo and the CPU's memory, sealed once there are ``sessions``. ``gpus`` is a group that spares that."""

    def __init__(self, timeout: float) -> None:
        self.timeout, self.rank, self.ranks = timeout, dist.get_rank(), dist.get_world_size()
        self.sessions: dict[int, Session] = {}
        self.gpus: dist.ProcessGroup | None = None

    def send_and_receive(self, outgoing: ByPeer, incoming: ByPeer, round_: int = 0) -> None:
        sample = next(iter(incoming.values() or outgoing.values()), None)
        if sample is None:
            return
        if sample.is_cpu:
            (self._swap_sealed if self.sessions else self._swap_plain)(outgoing, incoming, round_)
        elif self.gpus is not None:
            self._swap_between_gpus(outgoing, incoming, round_)
        else:
            arrived = {peer: torch.empty(like.shape, dtype=like.dtype) for peer, like in incoming.items()}
            self.send_and_receive({peer: values.cpu() for peer, values in outgoing.items()}, arrived, round_)
            for peer, values in arrived.items():
                incoming[peer].copy_(values)

    def _swap_sealed(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        arrived = {peer: bytearray(sealed_size(like)) for peer, like in incoming.items()}
        sent = {peer: self.sessions[peer].seal(values) for peer, values in outgoing.items()}
        self._swap_plain(_as_tensors(sent), _as_tensors(arrived), round_)
        for peer, sealed in arrived.items():
            if not self.sessions[peer].open(sealed, incoming[peer]):
                raise PeerLost(
                    f"A message from rank {peer} {moment(round_)} was changed or replayed on its way, and was not "
                    "used. Check the network, then launch again with resume=true."
                )

    def _swap_plain(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        pending, peer = [], -1
        try:
            for peer, values in incoming.items():
                pending.append((dist.irecv(values, peer), peer))
            for peer, values in outgoing.items():
                pending.append((dist.isend(values.contiguous(), peer), peer))
        except RuntimeError as error:
            raise self._lost(peer, round_, error) from error
        for work, peer in pending:
            self._wait(work, peer, round_)

    def _swap_between_gpus(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        """NCCL deadlocks unless the transfers are grouped."""
        transfers = [dist.P2POp(dist.irecv, values, peer, self.gpus) for peer, values in incoming.items()]
        transfers += [dist.P2POp(dist.isend, values.contiguous(), peer, self.gpus) for peer, values in outgoing.items()]
        for work in dist.batch_isend_irecv(transfers):
            self._wait(work, " or ".join(map(str, sorted({*incoming, *outgoing}))), round_)

    def _patience(self, round_: int) -> float:
        return self.timeout * (1 if round_ else SET_UP_PATIENCE)

    def _wait(self, work: dist.Work | None, peer: int | str, round_: int) -> None:
        assert work is not None
        watch().awaited = peer, round_
        try:
            work.wait(timedelta(seconds=self._patience(round_)))
        except RuntimeError as error:
            raise self._lost(peer, round_, error) from error
        finally:
            watch().awaited = None

    def _lost(self, peer: int | str, round_: int, error: RuntimeError) -> PeerLost:
        silent = "timed out" in str(error).lower()
        ending = f"had no answer in {self._patience(round_):g} s (timeout)" if silent else "the connection closed"
        return PeerLost(
            f"Rank {self.rank} waited for rank {peer} {moment(round_)}, and {ending}. Check that rank, then launch "
            "again with resume=true."
        )

    def swap_bytes(self, outgoing: Mapping[int, bytes], senders: list[int], round_: int = 0) -> dict[int, bytes]:
        """Of any length, which goes first."""
        lengths = {peer: torch.zeros(1, dtype=torch.int64) for peer in senders}
        self.send_and_receive({peer: torch.tensor([len(text)]) for peer, text in outgoing.items()}, lengths, round_)
        for peer, length in lengths.items():
            if not 0 <= int(length) < 2**31:
                raise PeerLost(f"Rank {peer} sent a damaged message {moment(round_)}. Check its version and its link.")
        arrived = {peer: bytearray(int(length)) for peer, length in lengths.items()}
        self.send_and_receive(
            _as_tensors({peer: bytearray(text) for peer, text in outgoing.items()}), _as_tensors(arrived), round_
        )
        return {peer: bytes(text) for peer, text in arrived.items()}


def _as_tensors(buffers: dict[int, bytearray]) -> ByPeer:
    """Both ends know which are empty, and those are not sent."""
    return {peer: torch.frombuffer(buffer, dtype=torch.uint8) for peer, buffer in buffers.items() if buffer}
