"""This package holds the base class of every algorithm, and the parts that algorithms share."""

from dptorch._compat.moved import names_of_the_old_module

__getattr__ = names_of_the_old_module(__name__)
