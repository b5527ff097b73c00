"""Small tables of figures, as text for a terminal and as HTML for a notebook."""

import html
from collections.abc import Sequence

Rows = Sequence[Sequence[object]]
_GAP = "  "


def text_table(header: Sequence[str], rows: Rows) -> str:
    """Return the table with its columns aligned. No figure is ever cut or wrapped."""
    lines = [[printable(name) for name in header], *([cell_text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = [_GAP.join(map(str.ljust, line, widths)).rstrip() for line in lines]
    rule = "─" * len(_GAP.join(" " * width for width in widths))
    return "\n".join([aligned[0], rule, *aligned[1:]])


def html_table(header: Sequence[str], rows: Rows) -> str:
    """Return the table as HTML, in which a user's text stays text."""

    def line(tag: str, cells: Sequence[object]) -> str:
        inner = "".join(f'<{tag} style="text-align: left">{html.escape(cell_text(cell))}</{tag}>' for cell in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def cell_text(value: object) -> str:
    """Return a cell's text: six digits of a number, and a dash for nothing."""
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, int):
        return f"{value:,}"
    return printable(str(value))


def printable(text: str) -> str:
    """Return the text without control characters, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)
