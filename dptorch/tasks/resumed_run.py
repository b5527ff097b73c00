"""What a run keeps from its beginning when it is resumed."""

from dataclasses import dataclass, field

from dptorch.config.keys import Config
from dptorch.data.tables import TODAYS_RULES, ReadingRules
from dptorch.optim.base.defaults import Settings


class InputRules:
    """How a run reads its input today. A run that an earlier version stored gets a subclass from ``_compat``.

    Attributes:
        edition: The number under which a checkpoint names these rules. Raise it whenever a run would read its input in
            another way, since a private run must replay the very messages that it sent.
        reads_data_sets_lazily: Whether a module reads a user's data set anew in each round, with its targets untouched.
        seeds_own_data: Whether the public seed also seeds the user's function that makes the data.
        infers_classes_for_probabilities: Whether a loss on probabilities takes a table's target for two classes.
        can_have_had_tls: Whether the rounds that are already done can have been encrypted.
        centres_far_columns: Whether Newton's method centres a column that lies far from zero, such as a year.
        has_adaptive_defaults: Whether a private run's defaults use an ample budget, and follow what is released.
        bounds_a_private_schema: Whether a schema that is learned from the budget bounds the encoded values.
        checks_private_modules: Whether a private run refuses a module or a loss that is not per-sample.
    """

    edition = 3
    reads_data_sets_lazily = True
    seeds_own_data = True
    infers_classes_for_probabilities = True
    can_have_had_tls = True
    centres_far_columns = True
    has_adaptive_defaults = True
    bounds_a_private_schema = True
    checks_private_modules = True

    def for_tables(self) -> ReadingRules:
        """Return the rules by which tables are read."""
        return TODAYS_RULES


@dataclass(frozen=True)
class ResumedRun:
    """The rules and the defaults that a stored run began with, which stand in for today's.

    Attributes:
        rules: How it read its input.
        was_conditional: Whether its guarantee had assumptions, which it can then never shed.
        settings: The keys of its algorithm, if it is private.
        rounds: Its rounds, if it is private.
        clip: Its clipping norm, if it is private.
        row_norm: The norm to which it shortened rows, if it is private.
        config: The settings with which it continues, where its version resolved the same keys otherwise.
    """

    rules: InputRules = field(default_factory=InputRules)
    was_conditional: bool = False
    settings: Settings = field(default_factory=dict)
    rounds: int | None = None
    clip: float | None = None
    row_norm: float | None = None
    config: Config | None = None


NEW_RUN = ResumedRun()
