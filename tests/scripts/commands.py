"""Runs each argument as one dptorch command, in one launch. After an argument @FOLDER, they run in that folder."""

import os
import sys

from dptorch.cli.main import main

if __name__ == "__main__":
    status = 0
    for line in sys.argv[1:]:
        if line.startswith("@"):
            os.chdir(line[1:])
        else:
            status = max(status, main(line.split()))
    sys.exit(status)
