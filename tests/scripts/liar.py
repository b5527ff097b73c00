"""Runs dptorch as a site that shifts whatever it sends in one round."""

import sys

from dptorch.cli.main import main
from dptorch.comm.host import Host

run_hooks = Host.run_hooks
Host.run_hooks = lambda self, *given, **more: run_hooks(self, *given, **more) + (self.round == int(sys.argv[1]))
sys.exit(main(sys.argv[2:]))
