"""How the first release read tables, for the runs that it stored."""

from dptorch.data.tables.rules import ReadingRules


class FirstReleaseRules(ReadingRules):
    earlier = True
