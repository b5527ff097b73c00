"""Linear models: their objective and their pooled optimum."""

from dptorch.problems.linear.objective import LinearObjective

__all__ = ["LinearObjective"]
