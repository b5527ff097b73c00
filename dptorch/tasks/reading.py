"""From the ``data`` keys to the options by which a table is read."""

from dptorch.config.keys import Data
from dptorch.data.schema import Schema
from dptorch.data.tables import TODAYS_RULES, ReadingRules, ReadOptions

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def read_options(
    data: Data, *known: str | None, schema: Schema | None = None, rules: ReadingRules = TODAYS_RULES
) -> ReadOptions:
    """Return the options that the keys set.

    Args:
        data: The keys.
        known: Names of columns that help to find the header. None is skipped.
        schema: A schema that settles what the keys and the file leave unclear.
        rules: The judgements that a stored run keeps.
    """
    return ReadOptions(
        delimiter="\t" if data.delimiter == r"\t" else data.delimiter,
        decimal=_DECIMAL_MARKS[data.decimal],
        encoding=data.encoding,
        header=data.header,
        sheet=data.sheet,
        known=tuple(filter(None, known)),
        missing=rules.markers(data.missing, schema),
        totals=data.totals,
        like=schema if rules.schema_settles_doubts else None,
        rules=rules,
        dropped=dropped_columns(data),
    )


def dropped_columns(data: Data) -> tuple[str, ...]:
    """Return the columns that the keys leave out: those of data.drop, and the identifier."""
    return (*data.drop, data.id) if data.id else tuple(data.drop)
