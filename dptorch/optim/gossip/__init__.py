"""These gradient methods mix their iterates with those of their neighbours."""

from dptorch._compat.moved import names_of_the_old_module

__getattr__ = names_of_the_old_module(__name__)
