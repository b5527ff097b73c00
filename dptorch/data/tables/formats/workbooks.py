"""The readers of spreadsheets: xlsx through openpyxl, and xls, xlsb and ods through calamine."""

import io
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dptorch._utils.importing import optional
from dptorch._utils.limits import Limits
from dptorch.data.tables.layout import SAMPLE_ROWS, build_table
from dptorch.data.tables.table import ReadOptions, Table
from dptorch.errors import InputError, listed

_LARGEST_EXACT_INTEGER = 1e15  # a spreadsheet keeps 15 digits


@dataclass(frozen=True)
class _Sheet:
    """A sheet of either library. Its ``rows`` are read only when that function is called."""

    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Any]]


def read_workbook(kind: str, content: bytes, source: str, options: ReadOptions, limits: Limits) -> tuple[str, Table]:
    """Return a description of the format, and the table, of the sheet that the options name or that holds a table."""
    mark = options.fixed_decimal or "."
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            sheets = _openpyxl_sheets(content) if kind == "xlsx" else _calamine_sheets(content, kind)
            sheet = _choose_sheet(sheets, source, options.sheet)
            rows = ((line, [_cell_text(value, mark) for value in row]) for line, row in enumerate(sheet.rows(), 1))
            table = build_table(source, rows, options, limits, ragged=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise InputError(
            f"{source} is a damaged or encrypted {kind} file ({error}). Save it again, or as CSV."
        ) from error
    return f"{kind}, sheet {sheet.title!r}", table


def _openpyxl_sheets(content: bytes) -> list[_Sheet]:
    from openpyxl import load_workbook

    def sheet(worksheet: Any) -> _Sheet:
        worksheet.reset_dimensions()  # some writers declare a wrong size
        return _Sheet(worksheet.title, worksheet.sheet_state == "visible", lambda: worksheet.values)

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return list(map(sheet, book.worksheets))


def _calamine_sheets(content: bytes, kind: str) -> list[_Sheet]:
    calamine = optional("python_calamine", "formats", f"A file of type {kind}")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def sheet(metadata: Any) -> _Sheet:
        def rows() -> Iterable[Any]:
            values = book.get_sheet_by_name(metadata.name).to_python(skip_empty_area=False)
            return (list(map(_integer_if_whole, row)) for row in values)

        return _Sheet(metadata.name, metadata.visible == calamine.SheetVisibleEnum.Visible, rows)

    return list(map(sheet, book.sheets_metadata))


def _integer_if_whole(value: object) -> object:
    """Return a whole number as an integer, as the spreadsheet shows it. calamine makes floats of all numbers."""
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_EXACT_INTEGER:
        return int(value)
    return value


def _choose_sheet(sheets: list[_Sheet], source: str, name: str | None) -> _Sheet:
    """Return the sheet of this name, or else the one visible sheet that holds a table, or else the first."""
    if name is None:
        found = [sheet for sheet in sheets if sheet.is_visible and _holds_a_table(sheet)] or sheets[:1]
        problem = "several sheets with a table"
    else:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
        problem = f"no sheet {name!r}"
    if len(found) != 1:
        titles = listed([sheet.title for sheet in sheets])
        raise InputError(f"{source} has {problem}. Set data.sheet to one of: {titles}.")
    return found[0]


def _holds_a_table(sheet: _Sheet) -> bool:
    """Return whether several of the sheet's first rows fill several cells."""
    filled_counts = [sum(cell not in (None, "") for cell in row) for row in islice(sheet.rows(), SAMPLE_ROWS)]
    return sum(count > 1 for count in filled_counts) > 1


def _cell_text(value: object, mark: str) -> str:
    """Return a cell as text, with this decimal mark in a number."""
    if isinstance(value, float):  # a fourth decimal keeps 1.234 from reading as a thousand
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", mark)
    return "" if value is None else str(value)
