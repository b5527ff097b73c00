"""The keys that say how a file is read."""

from dptorch.config.keys import Data
from dptorch.data.schema import Schema
from dptorch.data.tables.rules import TODAYS_RULES, ReadingRules
from dptorch.data.tables.table import MARKERS, MISSING, ReadOptions


def read_options(
    data: Data, *known: str | None, schema: Schema | None = None, rules: ReadingRules = TODAYS_RULES
) -> ReadOptions:
    """``earlier`` for a run that the first release stored."""
    decimal = {"point": ".", "comma": ",", None: None}[data.decimal]
    delimiter = "\t" if data.delimiter == r"\t" else data.delimiter
    names, missing = tuple(filter(None, known)), markers(data, schema, rules)
    options = ReadOptions(delimiter, decimal, data.encoding, data.header, data.sheet, names, missing=missing)
    options.totals, options.like, options.rules = data.totals, None if rules.earlier else schema, rules
    options.dropped = (*data.drop, *filter(None, [data.id]))
    return options


def markers(data: Data, schema: Schema | None = None, rules: ReadingRules = TODAYS_RULES) -> tuple[str, ...]:
    if data.missing is not None:
        return tuple(data.missing)
    if schema is not None and schema.missing is not None:
        return tuple(schema.missing)
    return MISSING if schema or rules.earlier else MARKERS
