"""Starting a gloo process group from torchrun's environment, in a way that survives restarts.

Two numberings meet here. torchrun gives each process a *slot*, which may change from one attempt to the next. Its
*rank* decides which agents it hosts, so a site may ask for a rank of its own.
"""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import NamedTuple

import torch.distributed as dist

from dptorch._utils.digests import DIGEST_LENGTH
from dptorch.comm.transports.addresses import address_towards, better_interface
from dptorch.comm.transports.waiting import wait_reporter
from dptorch.errors import InputError, PeerLost, listed

_NONCE_BYTES = 8
# The store is polled often at first, for a quick start, and then less often, for a site that is minutes late.
_FIRST_PAUSE_SECONDS = 0.005
_PAUSE_GROWTH = 1.5
_LONGEST_PAUSE_SECONDS = 0.2


class _Greeting(NamedTuple):
    """What a process tells the others before they connect. Nothing else of ours passes through torchrun's store."""

    nonce: str
    rank: int
    address: str | None


def join_process_group(rank: int | None, patience: float) -> None:
    """Start the default process group, as ``rank`` or else in torchrun's slot. A wait may last ``patience`` seconds."""
    if "RANK" not in os.environ:
        raise InputError("No process group to join. Launch with torchrun, or use Network to simulate.")
    timeout = timedelta(seconds=patience)
    master = os.environ.get("MASTER_ADDR")
    reporter = wait_reporter()
    try:
        reporter.awaited = (f"torchrun's store at {master}:{os.environ.get('MASTER_PORT')}", 0)
        store, slot, ranks = next(dist.rendezvous("env://", timeout=timeout))
        own = _Greeting(os.urandom(_NONCE_BYTES).hex(), slot if rank is None else rank, address_towards(master))
        attempt, greetings = _exchange_greetings(dist.PrefixStore("dptorch", store), slot, ranks, own, patience)
        _require_each_rank_once([greeting.rank for greeting in greetings])

        interface = better_interface([master, *(greeting.address for greeting in greetings)])
        if interface:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
        reporter.awaited = ("the other hosts' ports, which GLOO_SOCKET_IFNAME and any firewall must admit,", 0)
        with _new_threads_never_preempt():
            store_of_attempt = dist.PrefixStore(f"dptorch/{attempt}", store)
            dist.init_process_group("gloo", store=store_of_attempt, rank=own.rank, world_size=ranks, timeout=timeout)
        os.environ["RANK"] = str(own.rank)
    except RuntimeError as error:
        raise PeerLost(f"The ranks could not connect: {str(error).splitlines()[0]}") from error
    finally:
        reporter.awaited = None


def _exchange_greetings(
    store: dist.Store, slot: int, ranks: int, own: _Greeting, patience: float
) -> tuple[str, list[_Greeting]]:
    """Wait for all the processes of this attempt, and return a name for the attempt and their greetings.

    The store outlives restarts, so it may hold the greeting of a dead process, and the hosts do not agree on the count
    of restarts. So the name is a hash of the greetings, and each process signs the name that it sees. A dead one never
    signs a name that depends on a new nonce.
    """
    store.set(f"greeting/{slot}", json.dumps(own))
    reporter = wait_reporter()
    deadline = time.monotonic() + patience
    pause = _FIRST_PAUSE_SECONDS
    while True:
        greetings = _read_slots(store, "greeting", ranks)
        attempt = hashlib.sha256(b"".join(greetings)).hexdigest()[:DIGEST_LENGTH]
        late = _empty_slots(greetings)
        if not late:
            store.set(f"{attempt}/signed/{slot}", "1")
            late = _empty_slots(_read_slots(store, f"{attempt}/signed", ranks))
        if not late:
            return attempt, [_Greeting(*json.loads(greeting)) for greeting in greetings]

        awaited = (f"torchrun's rank {listed(late)} to start", 0)
        if reporter.awaited != awaited:  # an equal tuple would start the reporter's clock again
            reporter.awaited = awaited
        if time.monotonic() > deadline:
            raise RuntimeError(f"rank {listed(late)} did not start within {patience:g} s.")
        pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE_SECONDS)
        time.sleep(pause)


def _read_slots(store: dist.Store, prefix: str, ranks: int) -> list[bytes]:
    """Return what each slot has stored under ``prefix``, without waiting. A slot with no entry gives empty bytes."""
    keys = [f"{prefix}/{slot}" for slot in range(ranks)]
    if store.check(keys):
        return store.multi_get(keys)
    return [store.get(key) if store.check([key]) else b"" for key in keys]


def _empty_slots(values: list[bytes]) -> list[int]:
    return [slot for slot, value in enumerate(values) if not value]


def _require_each_rank_once(ranks: list[int]) -> None:
    if sorted(ranks) != list(range(len(ranks))):
        raise InputError(
            f"The processes say that they are sites {listed(sorted(ranks))}. Each of 0 to {len(ranks) - 1} must come "
            "once. Check every host's site, and the key in its tls folder."
        )


@contextmanager
def _new_threads_never_preempt() -> Iterator[None]:
    """Give the threads that start in the block Linux's batch policy: the usual share of the CPU, but no preemption.

    gloo's I/O thread spins on a lock. If it preempts the lock's holder, an exchange stalls for a time slice.
    """
    is_changed = False
    with suppress(AttributeError, OSError):  # not Linux, or not allowed
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            is_changed = True
    try:
        yield
    finally:
        if is_changed:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
