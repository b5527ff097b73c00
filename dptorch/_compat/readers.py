"""How dptorch bfb0664 and 2d074af read tables, for the runs that they stored.

Every run imports this module, so it imports the slow readers only inside its methods.
"""

from collections.abc import Callable, Sequence

from dptorch.data.schema import Schema
from dptorch.data.tables.errors import RecordsNotIsolated
from dptorch.data.tables.rules import MISSING, ReadingRules, Result

_RECORDS_ARE_ISOLATED = "no record has taken in another through a stray quote, or was taken for the header"


class SecondReleaseRules(ReadingRules):
    """These rules encode a table for prediction, with no regard for what its coefficients will mean."""

    keeps_declared_order = False
    gives_gaps_a_level = False
    adjusts_for_the_site = False
    centres_without_an_intercept = True


class FirstReleaseRules(SecondReleaseRules):
    """These rules detect less than today's, and read a file even if one record could change how another is read."""

    default_markers = MISSING
    reads_arff = False
    tells_chinese_from_korean = False
    schema_settles_doubts = False
    finds_row_names = False
    finds_headers_of_years = False
    finds_totals = False
    finds_dates_and_units = False
    leaves_out_row_numbers = False
    most_unique_categories = 50
    refuses_stray_indices = False
    refuses_nearly_public_libsvm = False
    uses_bundled_schemas = False

    def read(self, read_with: Callable[[ReadingRules], Result]) -> tuple[Result, list[str]]:
        """Read a file that today's checks refuse without them, and make their claim an assumption."""
        try:
            return read_with(self), []
        except RecordsNotIsolated:
            return read_with(_WithoutIsolation()), [_RECORDS_ARE_ISOLATED]

    def leading_row(self, cells: list[str], below: list[list[str]], width: int) -> list[str]:
        """Give a row of text that is one cell short an empty first heading, if the rows below count from 1."""
        from dptorch.data.tables.cells.numbers import looks_numeric

        is_one_short = len(cells) == width - 1 and width > 2 and not any(map(looks_numeric, cells))
        if is_one_short and all(row[0] == str(number) for number, row in enumerate(below, 1)):
            return ["", *cells]
        return cells

    def total_is_footer(self, cell_count: int, width: int) -> bool:
        """Take any last row that is called a total for a footer."""
        return True

    def categories(self, spellings: list[list[str]]) -> list[list[str]]:
        """Keep letter cases apart, and merge the spellings of one number, such as 250.1 and 250.10."""
        from dptorch.data.tables.cells.labels import canonical

        cells = {canonical(cell) for group in spellings for cell in group}
        return [[cell] for cell in cells]

    def completed_schema(self, schema: Schema, markers: Sequence[str], has_row_names: bool) -> Schema:
        """Leave the schema with loose matching and no markers of its own."""
        return schema


class _WithoutIsolation(FirstReleaseRules):
    isolates_records = False
