"""The look that all of dptorch's figures share. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dptorch._utils.files import atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 110


def new_figure(rows: int, columns: int, width: float = 5.2, height: float = 3.7) -> tuple[Figure, np.ndarray]:
    """Return a figure with a grid of axes, each of this size in inches."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), dpi=_DOTS_PER_INCH, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(axes: Axes, x: str, y: str, **more: object) -> None:
    """Label the axes, and add a grid and a legend. ``more`` goes to ``axes.set``."""
    axes.set(xlabel=x, ylabel=y.replace("_", " "), **more)
    axes.grid(alpha=0.25)
    handles, _ = axes.get_legend_handles_labels()
    if handles:
        axes.legend(frameon=False, fontsize=9)


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure as a PNG file, atomically."""
    with atomically(path) as file:
        figure.savefig(file, format="png")
