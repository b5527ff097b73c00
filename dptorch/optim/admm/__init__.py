"""Consensus ADMM and its private and zeroth-order forms."""

from dptorch._compat.moved import names_of_the_old_module

__getattr__ = names_of_the_old_module(__name__)
