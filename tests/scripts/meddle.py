"""Runs dptorch with rank 1's sends meddled with, as by someone on the link, and keeps all that each rank sends."""

import os
import sys

import torch.distributed as dist

from dptorch.cli.main import main

MEDDLED_SEND = 150  # late enough to fall in a round, and not in the set-up
send = dist.isend
seen = []


def meddled(values, peer):
    seen.append(values.clone())
    if dist.get_rank() == 1 and len(seen) == MEDDLED_SEND:
        values = values.clone()
        if sys.argv[1] == "change":
            values[len(values) // 2] ^= 1
        if sys.argv[1] == "replay":
            values = next(earlier for earlier in seen if earlier.shape == values.shape)
    with open(f"sent{os.environ['RANK']}", "ab") as capture:
        capture.write(values.numpy().tobytes())
    return send(values, peer)


dist.isend = meddled
sys.exit(main(sys.argv[2:]))
