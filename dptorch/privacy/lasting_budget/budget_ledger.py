"""A data set's lasting budget, as Python sees it."""

import os
from pathlib import Path

from dptorch.errors import InputError, require_choice, require_positive
from dptorch.privacy.accounting.accountants import require_delta
from dptorch.privacy.accounting.events import ADJACENCIES
from dptorch.privacy.accounting.privacy_filter import PrivacyFilter
from dptorch.privacy.budget import UNITS
from dptorch.privacy.lasting_budget import ledger_file, ledger_view
from dptorch.privacy.lasting_budget.charges import Terms


class BudgetLedger(os.PathLike[str]):
    """A budget ledger is a file that holds a data set's privacy budget, and every run that was charged to it.

    Pass it, or its path, as ``ledger=`` to ``fit``, ``compare`` or an estimator. A run is charged before its first
    message, and one that would overspend raises ``InputError``. The object holds only the path, so its figures are
    always current, and it can go to other processes. Printing it shows each charge, and what the total assumes.

    Args:
        path: A file that ``create`` or ``dptorch ledger`` has made.

    >>> import tempfile
    >>> import dptorch as dp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ledger = dp.BudgetLedger.create(f"{folder}/study.ledger", epsilon=3.0)
    ...     result = dp.fit("logistic", "breast_cancer", epsilon=2.0, noise="cancelling", ledger=ledger)
    ...     round(ledger.spent, 2), round(ledger.remaining, 2)
    (2.0, 2.06)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = ledger_path(path)
        ledger_file.read(self.path)

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str],
        epsilon: float,
        delta: float = 1e-5,
        *,
        unit: str = "record",
        adjacency: str = "replace",
    ) -> "BudgetLedger":
        """Make a ledger with nothing spent, and return it. An existing file is never replaced.

        Args:
            path: The new file.
            epsilon: The ε of all the runs that will ever be charged to it.
            delta: Their δ.
            unit: What is protected: a ``record``, or all those of a ``person`` or an ``agent``.
            adjacency: Whether that is hidden against another (``replace``) or against none (``add_remove``).
        """
        try:
            terms = Terms(float(epsilon), float(delta), unit, adjacency)
        except (TypeError, ValueError):
            raise InputError(f"epsilon and delta must be numbers, not {epsilon!r} and {delta!r}.") from None
        require_positive(epsilon=terms.epsilon)
        require_delta(terms.delta)
        require_choice("unit", unit, UNITS)
        require_choice("adjacency", adjacency, ADJACENCIES)
        require_positive(capacity=PrivacyFilter(terms.epsilon, terms.delta).capacity)
        ledger_file.create(ledger_path(path), terms)
        return cls(path)

    @property
    def epsilon(self) -> float:
        """The ε of the whole budget."""
        return ledger_file.read(self.path).terms.epsilon

    @property
    def delta(self) -> float:
        """The δ of the whole budget, at which ``spent`` and ``remaining`` are stated too."""
        return ledger_file.read(self.path).terms.delta

    @property
    def spent(self) -> float:
        """The ε of all the charged runs together, by the tight accountant."""
        return ledger_view.spent(ledger_file.read(self.path))

    @property
    def remaining(self) -> float:
        """The ε that one more run without batches can take. It exceeds ``epsilon - spent``, as ε do not simply add."""
        return ledger_view.remaining(ledger_file.read(self.path))

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        try:
            contents = ledger_file.read(self.path)
        except InputError:
            return f"<BudgetLedger {self.path}: unreadable>"
        spent = ledger_view.rounded_up(ledger_view.spent(contents))
        left = ledger_view.rounded_down(ledger_view.remaining(contents))
        return f"<BudgetLedger {self.path}: ε = {spent} spent of {contents.terms.epsilon:g}, room for a run of {left}>"

    def __str__(self) -> str:
        return ledger_view.describe(ledger_file.read(self.path))


def ledger_path(path: str | os.PathLike[str]) -> Path:
    """Return a path that names the same ledger from any working folder, and through any symbolic link."""
    return Path(os.path.realpath(os.path.expanduser(path)))
