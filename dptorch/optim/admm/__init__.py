"""These methods are forms of the alternating direction method of multipliers (ADMM)."""

from dptorch._compat.moved import names_of_the_old_module

__getattr__ = names_of_the_old_module(__name__)
