"""Excel and OpenDocument workbooks, through calamine."""

import datetime
import io
from typing import Any, NamedTuple

from nestedjax.data.options import ReadOptions, setting
from nestedjax.data.reading import grid
from nestedjax.data.reading.dataset import Dataset
from nestedjax.data.reading.grid import Row
from nestedjax.data.times import elapsed_text
from nestedjax.errors import InputError
from nestedjax.support.wording import listing, quoted, suggestion

_Range = tuple[tuple[int, int], tuple[int, int]]


class _Sheet(NamedTuple):
    name: str
    rows: list[Row]
    merged: list[_Range]


def read_workbook(content: bytes, shown: str, options: ReadOptions) -> Dataset:
    """Read the sheet that was asked for, or else the one that holds the table."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if options.sheet is not None:
            wanted = [_named_sheet(book.sheet_names, options.sheet, shown)]
        else:
            wanted = [info.name for info in book.sheets_metadata if info.visible == SheetVisibleEnum.Visible]
        sheets = [_load(book.get_sheet_by_name(name)) for name in wanted or book.sheet_names]
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the library's Rust code is no Exception.
        raise InputError(
            f"{shown} cannot be read as a workbook ({quoted(error)}). Save it again, without a password or "
            "stray cells far from the table, or as CSV."
        ) from None
    sheet, notes = _choose(sheets, shown)
    at = grid.find_header(sheet.rows, shown, options)
    header, body = sheet.rows[at], sheet.rows[at + 1 :]
    names = grid.column_names(header)
    _fill_merged(body, sheet.merged)
    kept, trimmed = grid.trim(body, names, "row")
    _require_no_overhang(names, body, shown)
    hint = grid.header_hint(header, "row")
    if len(book.sheet_names) > 1:
        other = next(name for name in book.sheet_names if name != sheet.name)
        hint += f" This is the sheet {quoted(sheet.name)}; choose another as with {setting('sheet', other)}."
    return grid.grid_table(names, kept, grid.style_of(kept, options, "."), "row", notes + trimmed, hint)


def _named_sheet(names: list[str], wanted: str | int, shown: str) -> str:
    by_number = {str(number): name for number, name in enumerate(names, start=1)}
    by_name = {name.strip().casefold(): name for name in names}
    known = by_number if isinstance(wanted, int) else by_number | by_name
    if (name := known.get(str(wanted).strip().casefold())) is None:
        raise InputError(
            f"{shown} has no sheet {quoted(wanted)}.{suggestion(str(wanted), names)} "
            f"Its sheets, numbered from 1, are {listing(names)}."
        )
    return name


def _load(sheet: Any) -> _Sheet:
    lines = enumerate(sheet.to_python(skip_empty_area=False), start=1)
    rows = [Row(line, list(map(_plain, cells))) for line, cells in lines if any(map(grid.is_filled, cells))]
    return _Sheet(sheet.name, rows, getattr(sheet, "merged_cell_ranges", None) or [])


def _plain(cell: Any) -> str | float:
    if type(cell) in (float, str, int):
        return cell
    return elapsed_text(cell) if isinstance(cell, datetime.timedelta) else str(cell)


def _choose(sheets: list[_Sheet], shown: str) -> tuple[_Sheet, list[str]]:
    def size(sheet: _Sheet) -> int:
        return sum(sum(map(grid.is_filled, row.cells)) > 1 for row in sheet.rows)

    def names(sheet: _Sheet) -> set[str]:
        header = sheet.rows[grid.find_header(sheet.rows, shown, ReadOptions())]
        return {name.casefold() for name in grid.column_names(header) if name}

    if len(sheets) == 1:
        return sheets[0], []
    largest = max(sheets, key=size, default=_Sheet("", [], []))
    others = [sheet for sheet in sheets if sheet is not largest and size(sheet) > 1]
    if not others:
        return largest, []
    if rivals := [sheet.name for sheet in others if len(names(sheet) & names(largest)) > 1]:
        raise InputError(
            f"{shown} has like tables in the sheets {listing([largest.name, *rivals])}. Choose one, as with "
            f"{setting('sheet', largest.name)}."
        )
    return largest, [
        f"Read the sheet {quoted(largest.name)}, which has the most rows. Choose another as with "
        f"{setting('sheet', others[0].name)}."
    ]


def _fill_merged(body: list[Row], merged: list[_Range]) -> None:
    """Give a cell that is merged down several rows to each of them."""
    by_line: dict[int, Any] = {row.line - 1: row.cells for row in body} if merged else {}
    for (top, column), (bottom, _) in merged:
        if top in by_line and column < len(by_line[top]):
            for line in range(top + 1, min(bottom + 1, body[-1].line)):
                if line in by_line:
                    by_line[line][column] = by_line[top][column]


def _require_no_overhang(names: list[str], body: list[Row], shown: str) -> None:
    """Refuse a row that reaches one cell past the header with a number, as one that was pushed right does."""
    past = max((at + 1 for at, name in enumerate(names) if name), default=0)
    if past < len(names):
        reaching = [row for row in body if grid.is_filled(row.cells[past])]
        numbers = [row for row in reaching if grid.is_numeric(row.cells[past])]
        if numbers and 2 * len(reaching) < len(body):
            raise InputError(
                f"{shown} has a cell too many in row {numbers[0].line}, past the last named column, so the "
                "row may be shifted. Remove the cell, or give its column a name."
            )
