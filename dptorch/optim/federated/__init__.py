"""In these methods a coordinator averages what its clients send."""

from dptorch._compat.moved import names_of_the_old_module

__getattr__ = names_of_the_old_module(__name__)
