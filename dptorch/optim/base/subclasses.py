"""This module tells what a user's subclass adds to the algorithms that dptorch ships."""


def is_shipped(kind: type) -> bool:
    """Return whether a class is one of dptorch's own."""
    return kind.__module__.startswith("dptorch.")


def user_classes(kind: type) -> list[type]:
    """Return the class and those of its bases that a user wrote, the most derived first."""
    return [base for base in kind.__mro__ if not is_shipped(base) and not _is_library_base(base)]


def user_defines(kind: type, *names: str) -> bool:
    """Return whether a user's class among ``kind`` and its bases defines or overrides any of these attributes."""
    return any(name in vars(base) for base in user_classes(kind) for name in names)


def _is_library_base(base: type) -> bool:
    return base is object or base.__module__.startswith("torch.")
