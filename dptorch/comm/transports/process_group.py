"""From torchrun's environment to a gloo process group."""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import NamedTuple

import torch.distributed as dist

from dptorch.comm.transports.addresses import address_towards, better_interface
from dptorch.comm.transports.waiting import watch
from dptorch.errors import InputError, PeerLost, listed


class _Greeting(NamedTuple):
    """All that passes through torchrun's store."""

    nonce: str
    rank: int
    address: str | None


def join(rank: int | None, patience: float) -> None:
    """Take ``rank``, or else the one that torchrun gave."""
    if "RANK" not in os.environ:
        raise InputError("No process group to join. Launch with torchrun, or use Network to simulate.")
    limit, master = timedelta(seconds=patience), os.environ.get("MASTER_ADDR")
    try:
        watch().awaited = f"torchrun's store at {master}:{os.environ.get('MASTER_PORT')}", 0
        store, place, ranks = next(dist.rendezvous("env://", timeout=limit))
        own = _Greeting(os.urandom(8).hex(), place if rank is None else rank, address_towards(master))
        attempt, greetings = _meet(dist.PrefixStore("dptorch", store), place, ranks, own, patience)
        _require_each_rank_once([greeting.rank for greeting in greetings])
        if interface := better_interface([master, *(greeting.address for greeting in greetings)]):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
        watch().awaited = "the other hosts' ports, which GLOO_SOCKET_IFNAME and any firewall must admit,", 0
        with _new_threads_never_preempt():
            own_keys = dist.PrefixStore(f"dptorch/{attempt}", store)
            dist.init_process_group("gloo", store=own_keys, rank=own.rank, world_size=ranks, timeout=limit)
        os.environ["RANK"] = str(own.rank)
    except RuntimeError as error:
        raise PeerLost(f"The ranks could not connect: {str(error).splitlines()[0]}") from error
    finally:
        watch().awaited = None


def _meet(store: dist.Store, place: int, ranks: int, own: _Greeting, patience: float) -> tuple[str, list[_Greeting]]:
    """A name for this attempt, and its processes' greetings.

    The store outlives restarts, and the hosts do not agree on their count. So each process signs the greetings that it
    sees. A dead one never signs those that hold a new nonce.
    """
    store.set(f"greeting/{place}", json.dumps(own))
    deadline, pause = time.monotonic() + patience, 0.005
    while True:
        greetings, signatures = _read(store, "greeting", ranks), []
        attempt = hashlib.sha256(b"".join(greetings)).hexdigest()[:16]
        if all(greetings):
            store.set(f"{attempt}/signed/{place}", "1")
            signatures = _read(store, f"{attempt}/signed", ranks)
        late = [k for k, given in enumerate(signatures or greetings) if not given]
        if not late:
            return attempt, [_Greeting(*json.loads(greeting)) for greeting in greetings]
        if watch().awaited != (awaited := (f"torchrun's rank {listed(late)} to start", 0)):
            watch().awaited = awaited
        if time.monotonic() > deadline:
            raise RuntimeError(f"rank {listed(late)} did not start within {patience:g} s.")
        time.sleep(pause := min(1.5 * pause, 0.2))


def _read(store: dist.Store, kind: str, ranks: int) -> list[bytes]:
    keys = [f"{kind}/{place}" for place in range(ranks)]
    return store.multi_get(keys) if store.check(keys) else [store.get(k) if store.check([k]) else b"" for k in keys]


def _require_each_rank_once(ranks: list[int]) -> None:
    if sorted(ranks) != list(range(len(ranks))):
        raise InputError(
            f"The processes say that they are sites {listed(sorted(ranks))}. Each of 0 to {len(ranks) - 1} must come "
            "once. Check every host's site, and the key in its tls folder."
        )


@contextmanager
def _new_threads_never_preempt() -> Iterator[None]:
    """Threads started inside inherit Linux's batch policy: the usual share of the CPU, but no preemption.

    gloo's I/O thread spins on a lock. If it preempts the lock's holder, an exchange stalls for a time slice.
    """
    changed = False
    with suppress(AttributeError, OSError):  # not Linux, or not allowed
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            changed = True
    try:
        yield
    finally:
        if changed:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
