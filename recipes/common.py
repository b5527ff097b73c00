"""What the recipes that draw a figure share. With --quick they run a few rounds, as a check."""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import dptorch
from dptorch import Result
from dptorch._utils.plotting import finish, new_figure

__all__ = ["QUICK", "Result", "finish", "new_figure", "run", "save"]
QUICK = "--quick" in sys.argv


def run(line: str) -> Result:
    """Call ``dptorch run`` with a line of overrides, and keep only its summary and its curves."""
    overrides = line.split()
    if QUICK:
        overrides += ["rounds=2", "trials=1"]
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        return dptorch.run(*overrides, "seed=1", f"out={out}")


def save(figure: Figure, name: str) -> None:
    Path("runs").mkdir(exist_ok=True)
    figure.savefig(f"runs/{name}.png")
    print(f"Wrote runs/{name}.png")
