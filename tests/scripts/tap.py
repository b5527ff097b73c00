"""Runs each command in the folders a and b, and keeps a digest of all that this rank sends.

In the blind pass each mechanism is fed zeros, so that whatever still differs has gone around it.
"""

import hashlib
import json
import os
import sys
from contextlib import ExitStack, chdir
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist

from dptorch.cli.main import main
from dptorch.optim.constrained.cloud import Cloud
from dptorch.privacy.coordinator_mechanisms import BroadcastMechanism, TrajectoryMechanism
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.one_off_releases import Reserve

FLAT = 1  # in every bin, so that a histogram has a window
OTHER_WAYS_OUT = ("send", "broadcast", "all_reduce", "all_gather", "gather", "reduce", "scatter", "all_to_all")


def blinded():
    summed = GaussianMechanism.clipped_sum
    yield patch.object(GaussianMechanism, "clipped_sum", lambda *given: torch.zeros_like(summed(*given)))
    release = Reserve.release
    yield patch.object(Reserve, "release", lambda self, name, sums, bound: release(self, name, 0 * sums + FLAT, bound))
    for kind in (BroadcastMechanism, TrajectoryMechanism):
        yield patch.object(kind, "release", fed_zeros(kind.release))


def fed_zeros(release):
    return lambda self, value: release(self, None if value is None else torch.zeros_like(value))


def other_costs():
    gradient = Cloud.loss_gradient
    return patch.object(Cloud, "loss_gradient", lambda *given: gradient(*given) + 1)


def wire(line, folder, blind):
    """Run one command in ``folder``, and return a digest of all that this rank sends."""
    digest = hashlib.sha256()
    send = dist.isend

    def tapped(tensor, peer):
        digest.update(bytes([peer]) + tensor.numpy().tobytes())
        return send(tensor, peer)

    patches = [patch.object(dist, "isend", tapped), *(patch.object(dist, name, None) for name in OTHER_WAYS_OUT)]
    patches += [patch("dptorch.training.signals.SLOW_SECONDS", 1e9)]  # or a busy machine would change the votes
    patches += [patch("dptorch.tasks.world._fresh_name", str)]  # a public nonce
    if blind:
        patches += blinded()
    if folder == "b":
        patches.append(other_costs())
    with chdir(folder), ExitStack() as stack:
        for change in patches:
            stack.enter_context(change)
        assert main(line.split()) == 0
    return digest.hexdigest()


if __name__ == "__main__":
    found = {}
    for number, line in enumerate(sys.argv[1:]):
        passes = [True]
        if number % 8 == 0 or "experiment" in line:  # some plain passes show that the tap does see a difference
            passes.append(False)
        for blind in passes:
            first, second = (wire(f"{line} out={number}{blind}", folder, blind) for folder in "ab")
            found.setdefault(line, {})["blind" if blind else "plain"] = first == second
    Path(f"same{os.environ['RANK']}.json").write_text(json.dumps(found))
    dist.destroy_process_group()
