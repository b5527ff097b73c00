"""These second-order methods work on exact sums over the agents."""

from dptorch._compat.moved import names_of_the_old_module

__getattr__ = names_of_the_old_module(__name__)
