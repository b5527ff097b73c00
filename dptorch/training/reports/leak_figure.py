"""This module draws the figure of ``dptorch leak``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dptorch._utils.plotting import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DIGIT_SHAPE = (8, 8)
_PANEL_INCHES = (1.6, 1.5)  # width and height
_MAP_LIMIT = 1.5  # the true positions lie within ±1
_MARKER_LIMIT = 1.45  # an estimate that is off the map is drawn at its edge


@dataclass
class Leak:
    """A leak is what one attack recovered from one algorithm's messages.

    Attributes:
        algorithm: The label of the run.
        attack: The attack's name.
        adversary: "agent" or "eavesdropper".
        relative_error: That of the recovered gradient, as the median over the victims.
        cosine: The cosine similarity of the recovered gradient to the true one, as the median over the victims.
        victim: The first victim.
        picture: What was recovered of that victim's digit.
        positions: The recovered position of each victim in the rendezvous, of shape (victims, 2).
    """

    algorithm: str
    attack: str
    adversary: str
    relative_error: float
    cosine: float
    victim: int
    picture: np.ndarray
    positions: np.ndarray


def draw_leaks(leaks: Sequence[Leak], pictures: np.ndarray, positions: np.ndarray) -> "Figure":
    """Return a figure with a row for each algorithm.

    A row shows the victim's digit, what each attack recovers of it, and the best attack on the rendezvous. ``pictures``
    and ``positions`` are the agents' true ones.
    """
    algorithms = list(dict.fromkeys(leak.algorithm for leak in leaks))
    attacks = list(dict.fromkeys(leak.attack for leak in leaks))
    titles = ["the agent's digit", *attacks, "true ○, found ×"]
    figure, grid = new_figure(len(algorithms), len(titles), *_PANEL_INCHES)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title, fontsize=10)

    for row, algorithm in zip(grid, algorithms, strict=True):
        digit_axes, *attack_axes, map_axes = row
        row_leaks = [leak for leak in leaks if leak.algorithm == algorithm]
        digit_axes.imshow(pictures[row_leaks[0].victim].reshape(DIGIT_SHAPE), cmap="gray_r")
        digit_axes.set_ylabel(algorithm.replace(" ", "\n"))
        for leak in row_leaks:
            axes = attack_axes[attacks.index(leak.attack)]
            axes.imshow(leak.picture, cmap="gray_r")
            axes.set_xlabel(f"error {leak.relative_error:.2g}, cos {leak.cosine:.2f}", fontsize=8)
        best = min(row_leaks, key=lambda leak: leak.relative_error)
        _draw_rendezvous(map_axes, best, positions)
    return figure


def _draw_rendezvous(axes: "Axes", leak: Leak, positions: np.ndarray) -> None:
    """Draw the true positions as circles, and the recovered ones as crosses."""
    recovered = leak.positions.clip(-_MARKER_LIMIT, _MARKER_LIMIT)
    axes.scatter(positions[:, 0], positions[:, 1], s=60, facecolors="none", edgecolors="C0")
    axes.scatter(*recovered.T, s=25, marker="x", color="C3")  # type: ignore[misc]
    axes.set(xlim=(-_MAP_LIMIT, _MAP_LIMIT), ylim=(-_MAP_LIMIT, _MAP_LIMIT), aspect=1, frame_on=True)
    axes.set_xlabel(leak.attack, fontsize=8)
