"""The picture that dptorch leak writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dptorch._utils.plotting import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Leak:
    """Medians over the victims, and what was recovered of the first one's secret."""

    algorithm: str
    attack: str
    adversary: str
    relative_error: float
    cosine: float
    victim: int
    picture: np.ndarray
    positions: np.ndarray


def draw_leaks(leaks: Sequence[Leak], pictures: np.ndarray, places: np.ndarray) -> "Figure":
    """A row for each algorithm: the victim's digit, what each attack recovers, and the best rendezvous attack."""
    algorithms = list(dict.fromkeys(leak.algorithm for leak in leaks))
    attacks = list(dict.fromkeys(leak.attack for leak in leaks))
    figure, grid = new_figure(len(algorithms), len(attacks) + 2, 1.6, 1.5)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for axes, title in zip(grid[0], ["the agent's digit", *attacks, "true ○, found ×"], strict=True):
        axes.set_title(title, fontsize=10)
    for row, algorithm in zip(grid, algorithms, strict=True):
        own = [leak for leak in leaks if leak.algorithm == algorithm]
        row[0].imshow(pictures[own[0].victim].reshape(8, 8), cmap="gray_r")
        row[0].set_ylabel(algorithm.replace(" ", "\n"))
        for leak in own:
            axes = row[1 + attacks.index(leak.attack)]
            axes.imshow(leak.picture, cmap="gray_r")
            axes.set_xlabel(f"error {leak.relative_error:.2g}, cos {leak.cosine:.2f}", fontsize=8)
        best = min(own, key=lambda leak: leak.relative_error)
        row[-1].scatter(*places.T, s=60, facecolors="none", edgecolors="C0")
        row[-1].scatter(*best.positions.clip(-1.45, 1.45).T, s=25, marker="x", color="C3")
        row[-1].set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect=1, frame_on=True)
        row[-1].set_xlabel(best.attack, fontsize=8)
    return figure
