"""The ranks of a launch, connected."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import torch
import torch.distributed as dist

from dptorch.comm.host import Json
from dptorch.comm.transports.certificates import sites_with_keys
from dptorch.comm.transports.process_group import join
from dptorch.comm.transports.tls import FLIGHTS, Session, sessions_for
from dptorch.comm.transports.transfers import SET_UP_PATIENCE, Transfers
from dptorch.comm.transports.waiting import moment, watch
from dptorch.errors import InputError, PeerLost, PeerRefused, listed


class Peers(Transfers):
    """Joins the default process group from torchrun's environment, unless it exists already.

    ``tls`` is a folder with this rank's key and every rank's certificate. ``site`` is the rank of this host's first
    process; without it that follows from the keys in ``tls``, or else from torchrun.
    """

    def __init__(
        self,
        timeout: float = 60.0,
        device: str | torch.device = "cpu",
        *,
        tls: str | Path | None = None,
        site: int | None = None,
    ) -> None:
        folder = None if tls is None else Path(tls).expanduser()
        wanted = _wanted_rank(folder, site)
        watch().quiet_seconds = min(watch().quiet_seconds, timeout / 2)
        if not dist.is_initialized():
            join(wanted, timeout * SET_UP_PATIENCE)
        if "cpu" not in dist.get_backend_config():
            raise InputError(
                "This process group has no backend for CPU tensors, which dptorch's own checks use. Start it with "
                'init_process_group("cpu:gloo,cuda:nccl").'
            )
        super().__init__(timeout)
        if site is not None and wanted != self.rank:
            raise InputError(f"site={site} comes too late: this process has joined its group as rank {self.rank}.")
        self._secure(folder)
        if torch.device(device).type != "cpu":
            select_gpu(torch.device(device))

    def _secure(self, folder: Path | None) -> None:
        """What is said in the clear here can end a run, and cannot take its encryption away."""
        sessions, fault = {}, None
        try:
            sessions = {} if folder is None else sessions_for(folder, self.rank, self.ranks)
        except InputError as error:
            fault = error
        states = self.all_gather("fault" if fault else "plain" if folder is None else "tls")
        if fault:
            raise PeerRefused(str(fault)) from fault
        if "fault" in states:
            raise PeerRefused(f"Rank {states.index('fault')} lacks a valid key or certificate; see its own output.")
        if "plain" in states and "tls" in states:
            raise PeerRefused(
                f"Rank {states.index('tls')} has tls, and rank {states.index('plain')} has not. Give it to every site."
            )
        if sessions:
            self._shake_hands(sessions)

    def _shake_hands(self, sessions: dict[int, Session]) -> None:
        heard = dict.fromkeys(sessions, b"")
        for _ in range(FLIGHTS):
            heard = self.swap_bytes({peer: sessions[peer].shake(heard[peer]) for peer in sessions}, list(sessions))
        failed = [peer for peer, session in sessions.items() if not session.is_open]
        reports = self.all_gather([failed, [peer for peer in failed if sessions[peer].distrusts_peer]])
        for rank, (_, distrusted) in enumerate(reports):
            if distrusted:
                raise PeerRefused(
                    f"The certificate of rank {distrusted[0]} is not the site_{distrusted[0]}.crt that rank {rank} "
                    "holds. Have the two sites compare its fingerprint."
                )
        for rank, peers in [(self.rank, failed), *enumerate(report[0] for report in reports)]:
            if peers:
                raise PeerLost(f"The TLS handshake of rank {rank} with rank {listed(peers)} failed. Check their link.")
        self.sessions = sessions

    def link_gpus(self, device: torch.device) -> None:
        """Every rank calls this. NCCL serves only if all have a GPU, and it would go around TLS."""
        select_gpu(device)
        if all(self.all_gather(device.type == "cuda" and dist.is_nccl_available())) and not (
            self.sessions or self.gpus
        ):
            self.gpus = cast(dist.ProcessGroup, dist.new_group(backend="nccl"))

    def all_gather(self, value: Json, round_: int = 0) -> list[Json]:
        """Every rank's value, by way of rank 0. JSON crosses the wire, never a pickle."""
        answers = self._everyones({"value": value}, round_)
        for rank, answer in enumerate(answers):
            if "refusal" in answer:
                raise PeerRefused(f"Rank {rank} refused to start: {answer['refusal']}")
        return [answer["value"] for answer in answers]

    def refuse(self, reason: str) -> None:
        """Make the other ranks' next ``share`` raise ``PeerRefused``."""
        with suppress(PeerLost):
            self._everyones({"refusal": reason}, 0)

    def _everyones(self, value: dict[str, Any], round_: int) -> list[dict[str, Any]]:
        text, others = json.dumps(value).encode(), list(range(1, self.ranks))
        if self.rank:
            self.swap_bytes({0: text}, [], round_)
            return _parsed(self.swap_bytes({}, [0], round_)[0], 0, round_)
        texts = {0: text} | self.swap_bytes({}, others, round_)
        values = [_parsed(text, peer, round_) for peer, text in texts.items()]
        self.swap_bytes(dict.fromkeys(others, json.dumps(values).encode()), [], round_)
        return values


def _parsed(text: bytes, peer: int, round_: int) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise PeerLost(
            f"Rank {peer} sent a damaged message {moment(round_)}. Check its version and its link."
        ) from None


def _wanted_rank(folder: Path | None, site: int | None) -> int | None:
    local, processes = int(os.environ.get("LOCAL_RANK", 0)), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if site is not None:
        return site + local
    keys = [] if folder is None else sites_with_keys(folder)
    return keys[local] if local < len(keys) == processes else None


def select_gpu(device: torch.device) -> None:
    """The processes of a host take its GPUs in turn."""
    if device.type == "cuda" and torch.cuda.is_available():
        own = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
        torch.cuda.set_device(own if device.index is None else device.index)
