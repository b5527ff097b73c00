"""The cloud papers' errors by round, and the journal paper's estimate of the price of privacy."""

import numpy as np
from common import finish, new_figure, run, save

import dptorch as dp

figure, (top, bottom) = new_figure(2, 2)
for axes, preset in zip([*top, bottom[0]], ("cloud_7", "cloud_10_laplace", "cloud_10_gaussian"), strict=True):
    for variant, style in [("paper", "--"), ("tight", "-")]:
        history = run(f"experiment={preset} algorithm.variant={variant} trials=20").history
        for colour, error in [("C0", "primal"), ("C1", "dual")]:
            axes.plot(*history[f"metrics/{error}_error"], colour + style, label=f"{variant}, {error}")
    finish(axes, "round", "mean distance to the optimum", yscale="log", title=preset)

# With the examples' own constants the estimate stays at the diameter, so these are of a well-scaled problem.
for epsilon in (0.1, 0.3, 1.0):
    constants = {"lipschitz": 1.0, "diameter": 10.0, "solution_bound": 2.0, "noise_power": 2 / epsilon**2}
    bounds = dp.convergence_estimate(100_000, **constants, lr=0.3, regularisation=1.0)
    bottom[1].plot(np.arange(1, len(bounds) + 1), bounds, label=f"ε = {epsilon}")
finish(bottom[1], "round", "bound on the mean squared error", xscale="log", yscale="log", title="the estimate")
save(figure, "cloud_figures")
