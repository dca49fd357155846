"""Find the table in rows of cells, from a text file or a sheet: its header, and where it ends."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nestedjax.data.options import ReadOptions, setting
from nestedjax.data.reading.dataset import Dataset, Places
from nestedjax.data.reading.numerals import Style, is_number, marks_shown
from nestedjax.data.reading.text_column import MISSING, TextColumn, clean_text
from nestedjax.data.summaries import summary_rows
from nestedjax.errors import InputError
from nestedjax.support.wording import quoted

SAMPLE_ROWS = 200  # enough to tell the header and the decimal mark
_SEARCHED_COLUMNS = 30  # enough to tell a row of totals
_UNIT_MARK = re.compile(r"[-–/%]|\(.*\)|\[.*\]")
_PROSE = re.compile(r"^\s*[*#]|: |\w \S+ \S+ \w")
_SUMMARY = re.compile(r"(grand |overall )?(totals?|sum|summe|gesamt|mean|average|std\.? ?dev)\s*:?", re.I)


class Row(NamedTuple):
    """The cells of one row, and its number from 1 as an editor shows it."""

    line: int
    cells: Sequence[Any]


def is_filled(cell: Any) -> bool:
    """Tell whether a cell holds more than spaces."""
    return not isinstance(cell, str) or bool(cell.strip())


def is_numeric(cell: Any) -> bool:
    """Tell whether a cell holds a number."""
    return not isinstance(cell, str) or is_number(cell.strip())


def is_comment(row: Row) -> bool:
    """Tell whether a row starts with a hash and a space."""
    return isinstance(row.cells[0], str) and (row.cells[0].strip() + " ").startswith(("# ", "##"))


def commonest(values: Iterable[int]) -> int:
    """Return the most frequent value, and of a tie the first."""
    return Counter(values).most_common(1)[0][0]


def find_header(rows: Sequence[Row], shown: str, options: ReadOptions) -> int:
    """Return the position of the row of names among rows that are not blank.

    It is the row near the top that has words over most columns of the data. A wrong choice cannot pass
    unseen, since the formula's columns are then not found.
    """
    if not rows:
        raise InputError(f"{shown} is empty. It needs a line of column names, then the rows.")
    if options.header is not None:
        for position, row in enumerate(rows):
            if row.line == options.header:
                return position
        raise InputError(f"{shown} has nothing in line {options.header}, where the header was said to be.")
    sample = rows[:SAMPLE_ROWS]
    filled = [{at for at, cell in enumerate(row.cells) if is_filled(cell)} for row in sample]
    counts = Counter(at for columns in filled for at in columns)
    in_use = {at for at, count in counts.items() if 3 * count >= max(counts.values())}
    width = commonest(len(row.cells) for row in reversed(sample))
    best, best_score = 0, -1.0
    for position, (row, columns) in enumerate(zip(sample[: min(50, len(sample) - 1)], filled, strict=False)):
        if len(columns) < min(2, len(in_use)):
            continue
        if best_score >= 0 and any(is_numeric(row.cells[at]) for at in columns):
            continue
        named = [row.cells[at] for at in columns & in_use]
        score = sum(not is_numeric(cell) and cell.strip() not in MISSING for cell in named) + 1.0
        stands_apart = sample[position + 1].line > row.line + 1
        score -= 0.3 * (len(row.cells) > width) + 0.3 * (stands_apart or is_comment(row))
        if score > best_score:
            best, best_score = position, score
        if score > len(in_use) + 0.9:
            break
    # A title as wide as the table stands right above the names.
    while best + 3 < len(sample) and _holds_names(sample[best + 1], sample[best + 2 :], len(in_use)):
        best += 1
    return best


def column_names(header: Row) -> list[str]:
    """Return the names in a header. NumPy writes a hash before the first."""
    names = [" ".join(clean_text(cell).split()) for cell in header.cells]
    return [names[0].removeprefix("# "), *names[1:]]


def trim(body: Sequence[Row], names: Sequence[str], unit: str) -> tuple[Sequence[Row], list[str]]:
    """Leave out a row of units under the header, and remarks and totals below the table, and say so."""
    body, notes = trim_footer(body, sum(map(bool, names)), unit)
    if len(body) > 2 and _holds_units(body[0], body[1:SAMPLE_ROWS]):
        return body[1:], [f"Left out {unit} {body[0].line}, as the units of the columns.", *notes]
    return body, notes


def _words_over_numbers(row: Row, below: Sequence[Row]) -> tuple[list[str], list[str]]:
    """Return a row's words over columns of numbers, and its other cells; nothing if it may be data."""
    over_numbers: list[str] = []
    others: list[str] = []
    for at, cell in enumerate(row.cells):
        if is_filled(cell):
            column = [other.cells[at] for other in below if at < len(other.cells)]
            if is_numeric(cell) or re.match(r"\W*[0-9]", cell) or cell in column:
                return [], []
            mostly_numbers = 3 * sum(map(is_numeric, column)) > 2 * len(column)
            is_over_numbers = mostly_numbers and cell.strip() not in MISSING
            (over_numbers if is_over_numbers else others).append(cell.strip())
    return over_numbers, others


def _holds_units(row: Row, below: Sequence[Row]) -> bool:
    over_numbers, others = _words_over_numbers(row, below)
    return len(over_numbers) > 1 or (bool(over_numbers) and all(map(_UNIT_MARK.fullmatch, others)))


def _holds_names(row: Row, below: Sequence[Row], width: int) -> bool:
    over_numbers, others = _words_over_numbers(row, below)
    words = over_numbers + others
    return bool(over_numbers) and len(words) == width and not any(map(_UNIT_MARK.fullmatch, words))


def trim_footer(body: Sequence[Row], n_named: int, unit: str) -> tuple[Sequence[Row], list[str]]:
    """Leave out only what stands below the table."""
    end = len(body)
    while end > 1 and _is_footer(body, end - 1, n_named):
        end -= 1
    if end == len(body):
        return body, []
    first, last = body[end], body[-1]
    text = next(cell for cell in first.cells if is_filled(cell))
    span = f"{unit} {first.line}" if first is last else f"{unit}s {first.line} to {last.line}"
    return body[:end], [f"Left out {span} ({quoted(text)}), as a remark or a total below the table."]


def _is_footer(body: Sequence[Row], at: int, n_named: int) -> bool:
    row = body[at]
    first, *others = (cell for cell in row.cells if is_filled(cell))
    if is_numeric(first):
        return False
    # A lone label may also be a row whose values are all missing.
    is_set_off = len(row.cells) < n_named or row.line > body[at - 1].line + 1 or _PROSE.search(first)
    if not (_SUMMARY.fullmatch(first.strip()) or (is_set_off and not others and n_named > 1)):
        return False
    above = [*body[: min(at, SAMPLE_ROWS)], *body[max(at - SAMPLE_ROWS, 0) : at]]
    return not any(first in other.cells for other in above)


def style_of(body: Sequence[Row], options: ReadOptions, usual: str | None) -> Style:
    """Describe how rows write numbers, given the decimal mark that is usual in such a file."""

    @cache
    def shown() -> str | None:
        cells = (cell for row in body[:SAMPLE_ROWS] for cell in row.cells if isinstance(cell, str))
        marks = marks_shown(map(str.strip, cells))
        return next(iter(marks)) if len(marks) == 1 else None

    return Style(options, usual=usual, shown=shown)


def header_hint(header: Row, unit: str) -> str:
    """Say where the names were looked for, for when one is not found."""
    if header.line == 1 and not any(map(is_numeric, header.cells)):
        return ""
    return (
        f" These names are from {unit} {header.line}. If the header is elsewhere, say where, as with "
        f"{setting('header', header.line + 1)}; if there is none, add one."
    )


def grid_table(
    names: Sequence[str], body: Sequence[Row], style: Style, unit: str, notes: Sequence[str], hint: str
) -> Dataset:
    """Make a table of rows that have a cell under each name, less those that summarise others."""

    def table_of(rows: Sequence[Row], notes: Sequence[str]) -> Dataset:
        return Dataset(
            names,
            len(rows),
            lambda at: TextColumn.of([row.cells[at] for row in rows], style),
            Places([row.line for row in rows], unit),
            tuple(notes),
            hint,
        )

    table = table_of(body, notes)
    if not (found := _summaries(table, body)):
        return table
    text = next(cell for cell in body[found[0]].cells if is_filled(cell))
    lines = ", ".join(str(body[at].line) for at in found[:8]) + f" and {len(found) - 8:,} more" * (
        len(found) > 8
    )
    note = (
        f"Left out {unit}{'s' * (len(found) > 1)} {lines} ({quoted(clean_text(text))}), as totals or other "
        "summaries of the rows. To keep them, pass the table as a data frame."
    )
    left_out = set(found)
    return table_of([row for at, row in enumerate(body) if at not in left_out], [*notes, note])


def _summaries(table: Dataset, body: Sequence[Row]) -> list[int]:
    labels, numbers = [], []
    for at in range(min(len(table.names), _SEARCHED_COLUMNS)):
        column = table.column(at)
        assert isinstance(column, TextColumn)
        words, values = column.words_and_numbers()
        labels += [] if words is None else [words]
        numbers += [] if values is None else [values]
    breaks = np.flatnonzero(np.diff([row.line for row in body]) > 1) + 1
    blocks = np.searchsorted(breaks, np.arange(len(body)), side="right")
    apart = blocks != np.bincount(blocks).argmax() if 0 < len(breaks) < 4 else None
    return summary_rows(labels, numbers, apart).tolist()
