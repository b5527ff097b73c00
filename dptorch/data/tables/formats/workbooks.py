"""Spreadsheets: xlsx through openpyxl, and xls, xlsb and ods through calamine."""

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


@dataclass(frozen=True)
class _Sheet:
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Any]]


def read_workbook(kind: str, content: bytes, source: str, options: ReadOptions, limits: Limits) -> tuple[str, Table]:
    mark = options.decimal or (options.fixed_by and options.fixed_by.decimal) or "."
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            sheets = _of_xlsx(content) if kind == "xlsx" else _of_others(content, kind)
            sheet = _choose(sheets, source, options.sheet)
            rows = ((line, [_cell_text(value, mark) for value in row]) for line, row in enumerate(sheet.rows(), 1))
            table = build_table(source, rows, options, limits, ragged=True)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file
        raise InputError(
            f"{source} is a damaged or encrypted {kind} file ({error}). Save it again, or as CSV."
        ) from error
    return f"{kind}, sheet {sheet.title!r}", table


def _of_xlsx(content: bytes) -> list[_Sheet]:
    from openpyxl import load_workbook

    def sheet(own: Any) -> _Sheet:
        own.reset_dimensions()  # some writers declare a wrong size
        return _Sheet(own.title, own.sheet_state == "visible", lambda: own.values)

    return list(map(sheet, load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets))


def _of_others(content: bytes, kind: str) -> list[_Sheet]:
    calamine = optional("python_calamine", "formats", f"A file of type {kind}")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def sheet(about: Any) -> _Sheet:
        def rows() -> Iterable[Any]:
            found = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            return (
                [int(v) if isinstance(v, float) and v.is_integer() and abs(v) < 1e15 else v for v in row]
                for row in found
            )

        return _Sheet(about.name, about.visible == calamine.SheetVisibleEnum.Visible, rows)

    return list(map(sheet, book.sheets_metadata))


def _choose(sheets: list[_Sheet], source: str, name: str | None) -> _Sheet:
    if name is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
    else:
        found = [sheet for sheet in sheets if sheet.is_visible and _is_table(sheet)] or sheets[:1]
    if len(found) != 1:
        problem = f"no sheet {name!r}" if name is not None else "several sheets with a table"
        raise InputError(f"{source} has {problem}. Set data.sheet to one of: {listed([s.title for s in sheets])}.")
    return found[0]


def _is_table(sheet: _Sheet) -> bool:
    return sum(sum(cell not in (None, "") for cell in row) > 1 for row in islice(sheet.rows(), SAMPLE_ROWS)) > 1


def _cell_text(value: object, mark: str) -> str:
    if isinstance(value, float):  # a fourth decimal keeps 1.234 from reading as a thousand
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", mark)
    return "" if value is None else str(value)
