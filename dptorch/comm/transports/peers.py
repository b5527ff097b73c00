"""The transport over torch.distributed: gloo between the ranks of a torchrun launch, or NCCL between their GPUs."""

import os
from datetime import timedelta
from pathlib import Path
from typing import cast

import torch
import torch.distributed as dist

from dptorch.comm.transports.certificates import sites_with_keys
from dptorch.comm.transports.process_group import join_process_group
from dptorch.comm.transports.transport import SET_UP_PATIENCE, ByPeer, Transport
from dptorch.comm.transports.waiting import describe_round, wait_reporter
from dptorch.errors import InputError, PeerLost


class Peers(Transport):
    """The transport over torch.distributed. It joins torchrun's process group, unless a default group exists already.

    Args:
        timeout: The seconds that a rank waits for another in a round.
        device: If this is a GPU, the process takes one of its host's.
        tls: A folder with this rank's key and every rank's certificate.
        site: The rank of this host's first process. Without it, that follows from the keys in ``tls``, or else from
            torchrun.
    """

    def __init__(
        self,
        timeout: float = 60.0,
        device: str | torch.device = "cpu",
        *,
        tls: str | Path | None = None,
        site: int | None = None,
    ) -> None:
        tls_folder = None if tls is None else Path(tls).expanduser()
        wanted_rank = _wanted_rank(tls_folder, site)
        wait_reporter().report_before(timeout)
        if not dist.is_initialized():
            join_process_group(wanted_rank, timeout * SET_UP_PATIENCE)
        if "cpu" not in dist.get_backend_config():
            raise InputError(
                "This process group has no backend for CPU tensors, which dptorch's own checks use. Start it with "
                'init_process_group("cpu:gloo,cuda:nccl").'
            )
        super().__init__(dist.get_rank(), dist.get_world_size(), timeout)
        self._nccl_group: dist.ProcessGroup | None = None
        if site is not None and wanted_rank != self.rank:
            raise InputError(f"site={site} comes too late: this process has joined its group as rank {self.rank}.")
        self.start_tls(tls_folder)
        select_gpu(torch.device(device))

    def transfer(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        pending = []
        try:
            for peer, values in incoming.items():
                pending.append((dist.irecv(values, peer), peer))
            for peer, values in outgoing.items():
                pending.append((dist.isend(values.contiguous(), peer), peer))
        except RuntimeError as error:
            raise self._peer_lost(peer, round_, error) from error
        for work, peer in pending:
            self._wait(work, peer, round_)

    def use_device(self, device: torch.device) -> None:
        """Select this process's GPU, and let NCCL carry its tensors if every rank has one to itself.

        NCCL refuses two ranks on one GPU, and would go around TLS. The tensors then travel by way of the CPU.
        """
        select_gpu(device)
        has_nccl = device.type == "cuda" and torch.cuda.is_available() and dist.is_nccl_available()
        gpu = str(torch.cuda.get_device_properties(torch.cuda.current_device()).uuid) if has_nccl else None
        if each_has_its_own(self.all_gather(gpu)) and not self.sessions and self._nccl_group is None:
            self._nccl_group = cast(dist.ProcessGroup, dist.new_group(backend="nccl"))
            # A group's first operation must include every rank, and a round between neighbours need not.
            dist.all_reduce(torch.zeros(1, device=torch.cuda.current_device()), group=self._nccl_group)

    def _transfer_from_device(self, outgoing: ByPeer, incoming: ByPeer, round_: int) -> None:
        """Use NCCL if there is a group for it. It deadlocks unless the transfers are started as one batch."""
        group = self._nccl_group
        if group is None:
            super()._transfer_from_device(outgoing, incoming, round_)
            return
        receives = [dist.P2POp(dist.irecv, values, peer, group) for peer, values in incoming.items()]
        sends = [dist.P2POp(dist.isend, values.contiguous(), peer, group) for peer, values in outgoing.items()]
        any_peer = " or ".join(map(str, sorted({*incoming, *outgoing})))
        for work in dist.batch_isend_irecv(receives + sends):
            self._wait(work, any_peer, round_)

    def _wait(self, work: dist.Work | None, peer: int | str, round_: int) -> None:
        """Wait for one transfer, and raise ``PeerLost`` if it fails or takes too long."""
        assert work is not None
        reporter = wait_reporter()
        reporter.awaited = (peer, round_)
        try:
            work.wait(timedelta(seconds=self.patience(round_)))
        except RuntimeError as error:
            raise self._peer_lost(peer, round_, error) from error
        finally:
            reporter.awaited = None

    def _peer_lost(self, peer: int | str, round_: int, error: RuntimeError) -> PeerLost:
        """Return an error that names the peer and the round, in place of gloo's own."""
        if "timed out" in str(error).lower():
            outcome = f"had no answer in {self.patience(round_):g} s (timeout)"
        else:
            outcome = "the connection closed"
        return PeerLost(
            f"Rank {self.rank} waited for rank {peer} {describe_round(round_)}, and {outcome}. Check that rank, then "
            "launch again with resume=true."
        )


def _wanted_rank(tls_folder: Path | None, site: int | None) -> int | None:
    """Return the rank that this process must take, or None to take the one that torchrun gives.

    Without ``site``, a folder with one private key for each of the host's processes says which sites those are.
    """
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    local_processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if site is not None:
        return site + local_rank
    sites = [] if tls_folder is None else sites_with_keys(tls_folder)
    if len(sites) == local_processes and local_rank < local_processes:
        return sites[local_rank]
    return None


def each_has_its_own(gpus: list[str | None]) -> bool:
    """Return whether every rank has a GPU that no other has, given each rank's GPU by its id, or None."""
    return None not in gpus and len(set(gpus)) == len(gpus)


def select_gpu(device: torch.device) -> None:
    """Make ``device`` this process's current GPU. If it has no index, the processes of a host take its GPUs in turn."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return
    index = device.index
    if index is None:
        index = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
    torch.cuda.set_device(index)
