"""Runs dptorch as a site that shifts whatever it sends in one round."""

import sys

from dptorch.cli.main import main
from dptorch.comm.host import Host

LYING_ROUND = int(sys.argv[1])
run_hooks = Host.run_hooks


def run_hooks_and_lie(network, *fields, **more):
    shift = 1 if network.round == LYING_ROUND else 0
    return run_hooks(network, *fields, **more) + shift


Host.run_hooks = run_hooks_and_lie
sys.exit(main(sys.argv[2:]))
