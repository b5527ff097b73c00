"""Runs each argument as a script of this folder with its own arguments, in one launch."""

import runpy
import sys
from pathlib import Path

for line in sys.argv[1:]:
    sys.argv = line.split()
    runpy.run_path(str(Path(__file__).with_name(sys.argv[0])), run_name="__main__")
