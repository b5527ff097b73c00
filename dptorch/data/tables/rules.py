"""The judgements that reading a table takes."""


class ReadingRules:
    """Today's rules. A stored run keeps those that it began with, which ``_compat`` supplies as a subclass."""

    earlier = False


TODAYS_RULES = ReadingRules()
