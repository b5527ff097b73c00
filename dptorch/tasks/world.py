"""The processes of one launch: a single one, or torchrun's ranks."""

import hashlib
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from dptorch.errors import InputError, PeerRefused

if TYPE_CHECKING:
    from dptorch.comm.network import Network
    from dptorch.comm.topology import Topology
    from dptorch.comm.transports.peers import Peers
    from dptorch.config.keys import Config

Json = TypeVar("Json")


class World:
    """``token`` names this attempt. ``launchers`` name the hosts' torchruns, which outlive a restart of the ranks."""

    def __init__(
        self, timeout: float = 60.0, device: str = "cpu", *, tls: str | None = None, site: int | None = None
    ) -> None:
        self.ranks, self.site = int(os.environ.get("WORLD_SIZE", 1)), site
        self.first_on_host = os.environ.get("LOCAL_RANK", "0") == "0"
        self.keeps_secrets = False  # then a refusal's text, which may quote a cell, stays in this process
        self._launcher = os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else None
        self._peers: Peers | None = None
        if self.ranks > 1:
            from dptorch.comm.transports import peers

            self._peers = peers.Peers(timeout, tls=tls, site=site)
        self.rank = self._peers.rank if self._peers else 0
        restarted = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0"  # each host keeps a count of its own
        tokens, launchers, restarts = zip(
            *self.all_gather([_fresh_name(), _name_of(self._launcher), restarted]), strict=True
        )
        self.token, self.launchers, self.restarted = str(tokens[0]), set(map(str, launchers)), any(restarts)

    @property
    def has_tls(self) -> bool:
        return bool(self._peers and self._peers.sessions)

    @property
    def spans_hosts(self) -> bool:
        return self.ranks > 1 and os.environ.get("LOCAL_WORLD_SIZE") != str(self.ranks)

    def require_links_of(self, config: "Config") -> None:
        """The ranks connect before all the config is known, and must not have missed these."""
        if self.ranks > 1 and ((config.tls and not self.has_tls) or config.site not in (None, self.site)):
            raise InputError("tls and site are needed before the ranks connect. Give them on the command line, once.")

    @property
    def orphaned(self) -> bool:
        """torchrun was killed, and left this rank running."""
        return self._launcher is not None and os.getppid() != self._launcher

    def all_gather(self, value: Json) -> list[Json]:
        return [value] if self._peers is None else self._peers.all_gather(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A refusal on one rank inside this block becomes a refusal on all."""
        try:
            yield
        except InputError as error:
            if self._peers is not None and not isinstance(error, PeerRefused):
                self._peers.refuse("see its own output" if self.keeps_secrets else str(error))
                raise PeerRefused(str(error)) from error
            raise
        self.all_gather(None)

    def network(self, topology: "Topology | int", config: "Config") -> "Network":
        import torch

        from dptorch.comm.distributed import DistributedNetwork
        from dptorch.comm.network import Network
        from dptorch.comm.transports.peers import select_gpu
        from dptorch.config.conditions import conditions_of

        if config.device.startswith("mps") and config.problem.family != "module":
            raise InputError("device=mps has no float64, which every model but a module needs. Use device=cpu.")
        try:
            select_gpu(torch.device(config.device))
            torch.zeros(1, device=config.device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(f"device={config.device} is not available ({str(error)[:80]}). Use device=cpu.") from None
        if self._peers is None:
            return Network(topology, config.trials, config.device, **conditions_of(config))
        self._peers.timeout = config.timeout
        return DistributedNetwork(topology, config.trials, config.device, peers=self._peers, **conditions_of(config))


def _fresh_name() -> str:
    return os.urandom(8).hex()


def _name_of(launcher: int | None) -> str:
    """In a container the host's name and the process id repeat. The launcher's start time and scratch folder do not."""
    if launcher is None:
        return _fresh_name()
    scratch = os.environ.get("TORCHELASTIC_ERROR_FILE", "").partition("attempt_")[0]
    parts = [socket.gethostname(), launcher, os.environ["TORCHELASTIC_RUN_ID"], scratch]
    with suppress(OSError, IndexError):
        parts.append(Path(f"/proc/{launcher}/stat").read_text().rpartition(")")[2].split()[19])
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
