"""Linear models: their objective, their pooled optimum, and the statistics of a fit."""

from dptorch.problems.linear.objective import LinearObjective

__all__ = ["LinearObjective"]
