"""The processes of one launch: a single one, or the ranks that torchrun has started."""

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
_START_TIME_FIELD = 19  # in /proc/PID/stat, counted from the field after the command's name


class World:
    """The ranks of a launch, connected. With one process it imports neither torch nor a transport.

    Args:
        timeout: The seconds that a rank waits for another.
        tls: A folder with this site's key and every site's certificate.
        site: The rank of this host's first process.
        alone: Be a world of one process, even under torchrun.

    Attributes:
        token: A name for this attempt, on which all ranks agree.
        launchers: The names of the hosts' torchrun processes, which outlive a restart of the ranks.
        restarted: Whether torchrun has restarted the ranks.
        keeps_secrets: Whether the text of a refusal, which may quote a private cell, must stay in this process.
    """

    def __init__(
        self, timeout: float = 60.0, *, tls: str | None = None, site: int | None = None, alone: bool = False
    ) -> None:
        environment: dict[str, str] = {} if alone else dict(os.environ)
        self.ranks = int(environment.get("WORLD_SIZE", 1))
        self.site = site
        self.first_on_host = environment.get("LOCAL_RANK", "0") == "0"
        self.keeps_secrets = False
        self._launcher = os.getppid() if "TORCHELASTIC_RUN_ID" in environment else None
        self._peers: Peers | None = None
        if self.ranks > 1:
            from dptorch.comm.transports import peers

            self._peers = peers.Peers(timeout, tls=tls, site=site)
        self.rank = self._peers.rank if self._peers else 0

        restarted = environment.get("TORCHELASTIC_RESTART_COUNT", "0") != "0"  # each host keeps a count of its own
        everyone = self.all_gather([_fresh_name(), _name_of(self._launcher), restarted])
        tokens, launchers, restarts = zip(*everyone, strict=True)
        self.token = str(tokens[0])
        self.launchers = set(map(str, launchers))
        self.restarted = any(restarts)

    @property
    def has_tls(self) -> bool:
        """Whether the links between the ranks are encrypted."""
        return bool(self._peers and self._peers.sessions)

    @property
    def spans_hosts(self) -> bool:
        """Whether the ranks run on more than one machine."""
        return self.ranks > 1 and os.environ.get("LOCAL_WORLD_SIZE") != str(self.ranks)

    @property
    def orphaned(self) -> bool:
        """Whether torchrun was killed, and has left this rank running."""
        return self._launcher is not None and os.getppid() != self._launcher

    def require_links_of(self, config: "Config") -> None:
        """Raise an error if the ranks, which connect before the settings are known, missed ``tls`` or ``site``."""
        missed_tls = config.tls and not self.has_tls
        missed_site = config.site not in (None, self.site)
        if self.ranks > 1 and (missed_tls or missed_site):
            raise InputError("tls and site are needed before the ranks connect. Give them on the command line, once.")

    def all_gather(self, value: Json) -> list[Json]:
        """Return every rank's ``value``, which must be public and made of JSON types."""
        return [value] if self._peers is None else self._peers.all_gather(value)

    @contextmanager
    def together(self, reads_records: bool = False) -> Iterator[None]:
        """Turn a refusal on one rank inside this block into a refusal on all.

        If the block ``reads_records`` before it is known whether they are private, the refusal's text stays here.
        """
        try:
            yield
        except InputError as error:
            if self._peers is not None and not isinstance(error, PeerRefused):
                is_secret = self.keeps_secrets or reads_records
                self._peers.refuse("see its own output" if is_secret else str(error))
                raise PeerRefused(str(error)) from error
            raise
        self.all_gather(None)

    def network(self, topology: "Topology | int", config: "Config") -> "Network":
        """Return a network of these agents over the ranks, with the run's device and conditions."""
        from dptorch.comm.distributed import DistributedNetwork
        from dptorch.comm.network import Network
        from dptorch.config.conditions import conditions_of

        _require_device(config)
        if self._peers is None:
            return Network(topology, config.trials, config.device, **conditions_of(config))
        self._peers.timeout = config.timeout
        return DistributedNetwork(topology, config.trials, config.device, peers=self._peers, **conditions_of(config))


def require_a_launcher() -> None:
    """Raise an error under a plain srun or mpirun, where each task would run all the agents and spend the budget."""
    environment = os.environ
    slurm_tasks = environment.get("SLURM_STEP_NUM_TASKS")
    is_a_slurm_step = "SLURM_STEP_ID" in environment or environment.get("SLURM_PROCID", "0") != "0"
    if not slurm_tasks and is_a_slurm_step:
        slurm_tasks = environment.get("SLURM_NTASKS")
    tasks = slurm_tasks or environment.get("OMPI_COMM_WORLD_SIZE", "1")
    if tasks != "1" and "WORLD_SIZE" not in environment:
        raise InputError(
            f"srun or mpirun has started {tasks} tasks, and each would simulate every agent on its own. Have it start "
            "one torchrun on each host. If you mean separate runs, set WORLD_SIZE=1."
        )


def _require_device(config: "Config") -> None:
    import torch

    from dptorch.comm.transports.peers import select_gpu

    if config.device.startswith("mps") and config.problem.family != "module":
        raise InputError("device=mps has no float64, which every model but a module needs. Use device=cpu.")
    try:
        select_gpu(torch.device(config.device))
        torch.zeros(1, device=config.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device={config.device} is not available ({str(error)[:80]}). Use device=cpu.") from None


def _fresh_name() -> str:
    return os.urandom(8).hex()


def _name_of(launcher: int | None) -> str:
    """Return a name for a torchrun process that no other shares.

    In containers the host's name and the process id repeat. The launcher's start time and its scratch folder do not.
    """
    if launcher is None:
        return _fresh_name()
    scratch = os.environ.get("TORCHELASTIC_ERROR_FILE", "").partition("attempt_")[0]
    parts = [socket.gethostname(), launcher, os.environ["TORCHELASTIC_RUN_ID"], scratch]
    with suppress(OSError, IndexError):
        fields = Path(f"/proc/{launcher}/stat").read_text().rpartition(")")[2].split()
        parts.append(fields[_START_TIME_FIELD])
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
