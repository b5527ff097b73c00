"""Sizes past which input is refused before memory is spent on it."""

from dataclasses import dataclass, field

from dptorch.errors import InputError


def _limit(default: int, what: str) -> int:
    """Return a dataclass field that is also the config key ``limits.NAME``, with its help text."""
    return field(default=default, metadata={"help": f"Most {what}", "least": 1})


@dataclass
class Limits:
    """The largest sizes that a run accepts. They turn an exhausted memory into a message that names the cause."""

    rows: int = _limit(50_000_000, "rows in a table")
    columns: int = _limit(2_000_000, "columns, after encoding")
    categories: int = _limit(1_000, "categories in a column, or classes")
    cells: int = _limit(500_000_000, "numbers in one dense array: the data, or the agents' parameters")
    bytes: int = _limit(2_000_000_000, "bytes in a file, unpacked")
    agents: int = _limit(2_000_000, "agents")
    edges: int = _limit(20_000_000, "edges")

    def check(self, name: str, estimate: int, subject: str = "This run") -> None:
        """Raise an error if ``estimate`` exceeds the limit called ``name``. ``subject`` begins the message."""
        limit = getattr(self, name)
        if estimate > limit:
            raise InputError(
                f"{subject} would have about {estimate:,} {name}, and the limit is {limit:,}. "
                f"Make it smaller, or raise limits.{name} if the memory allows."
            )


DEFAULT_LIMITS = Limits()
