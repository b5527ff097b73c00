"""The mistakes in a table that a caller may recover from."""

from dptorch.errors import InputError


class NumericTarget(InputError):
    """Classes were asked for, and the target is a number."""


class RecordsNotIsolated(InputError):
    """One record could change how another is read, which a private run with a public schema must rule out."""
