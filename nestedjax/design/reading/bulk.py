"""The rows of a large, regular text file through pandas' parser, with the result of reading them one by one."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from nestedjax.design.reading.columns import MISSING, Column, NumberColumn, TextColumn
from nestedjax.design.reading.grid import Row, is_comment, is_filled, place_of
from nestedjax.design.reading.numerals import Style, marks_shown, parse_number
from nestedjax.design.reading.table import Table

_BLOCK = 2**18  # bytes scanned at a time, to stay in cache


def read_bulk(
    content: bytes, start: int, delimiter: str, names: Sequence[str], sample: Sequence[Row], style: Style
) -> Table | None:
    """Read the rows from byte `start`, or return None unless each line is one row with all its cells.

    Args:
        content: The whole file, as UTF-8 with line feeds.
        start: Where its first row begins.
        delimiter: The character between cells.
        names: The names of the columns.
        sample: The first rows, which tell the columns of numbers.
        style: How the sample writes numbers.
    """
    import pandas as pd

    width = max(len(names), len(sample[0].cells))
    n_rows = _count_regular_rows(content, start, delimiter, width)
    if n_rows is None or width > len(names):
        return None
    decimal = style.options.decimal or style.shown() or style.usual or "."
    cells = [[row.cells[at].strip() for row in sample] for at in range(width)]
    numeric = [at for at in range(width) if all(_is_plain(cell, decimal) for cell in cells[at])]
    numeric = [] if decimal == delimiter else numeric

    def parse(**settings: Any) -> pd.DataFrame:
        stream = io.BytesIO(content)
        stream.seek(start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such a column is read again as text.
            return pd.read_csv(
                stream, sep=delimiter, header=None, keep_default_na=False, skipinitialspace=True, **settings
            )

    try:
        frame = parse(
            dtype={at: object for at in range(width) if at not in numeric},
            na_values=dict.fromkeys(numeric, list(MISSING)),
            decimal=decimal if numeric else ".",
            # The quick parser counts leading zeros among the 17 digits that it keeps.
            float_precision="round_trip" if f"{decimal}0000000".encode() in content else None,
        )
    except (ValueError, OverflowError):
        return None
    if frame.shape != (n_rows, width) or _has_other_rows(frame):
        return None

    @cache
    def as_text(at: int) -> Column:
        text = (parse(usecols=[at], dtype=object) if at in numeric else frame)[at]
        codes, distinct = pd.factorize(text.to_numpy())
        return TextColumn(codes, distinct.tolist(), style)

    @cache
    def has_padding() -> bool:
        return _has_padded_integer(content, start, delimiter)

    def fetch(at: int) -> Column:
        values = frame[at].to_numpy()
        if values.dtype.kind == "i" and not has_padding():
            return NumberColumn(values, style.options.missing)
        is_settled = style.options.decimal or style.usual == decimal == "." or marks_shown(cells[at])
        if values.dtype.kind == "f" and is_settled:
            return NumberColumn(values, style.options.missing, spelling=lambda: as_text(at))
        return as_text(at)

    return Table(names, n_rows, fetch, place_of(lambda row: sample[0].line + row, "line"))


def _is_plain(cell: str, decimal: str) -> bool:
    return cell in MISSING or parse_number(cell, decimal) is not None


def _count_regular_rows(content: bytes, start: int, delimiter: str, width: int) -> int | None:
    """Count the lines, if each has `width` cells. pandas pads a short row, and may overlook a long one."""
    if width < 2 or not delimiter.isascii() or (delimiter == " " and re.search(rb"\t| [ \n]|\n ", content)):
        return None
    keep = delimiter.encode() + b'"\n'
    others = bytes(byte for byte in range(256) if byte not in keep)
    skeleton = content.translate(None, others)[len(content[:start].translate(None, others)) :]
    if b'"' in skeleton:
        skeleton = skeleton.replace(b'""', b"")
        if b'"' in skeleton:
            if re.search(b'[^"\n ' + re.escape(keep[:1]) + b']"[^"\n ' + re.escape(keep[:1]) + b"]", content):
                return None  # A quote inside a cell, as in 5"x, guards no delimiter.
            skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton)
    skeleton = skeleton.rstrip(b"\n") + b"\n"
    n_rows = len(skeleton) // width
    return n_rows if skeleton == (keep[:1] * (width - 1) + b"\n") * n_rows else None


def _has_other_rows(frame: Any) -> bool:
    """Tell whether some row may be blank or a comment."""
    first = frame[0]
    if first.dtype.kind not in "iuf" and any(is_comment(Row(0, [cell])) for cell in first.unique()):
        return True
    blank = np.arange(len(frame))
    for at in sorted(frame, key=lambda at: frame[at].dtype.kind not in "iuf"):
        values = frame[at].to_numpy()[blank]
        if values.dtype.kind in "iuf":
            blank = blank[np.isnan(values)]
        else:
            blank = blank[np.array([cell != cell or not is_filled(cell) for cell in values], dtype=bool)]
    return len(blank) > 0


def _has_padded_integer(content: bytes, start: int, delimiter: str) -> bool:
    """Tell whether some cell starts like 01, +1 or -0, so that an integer may not give back its label."""
    everything = np.frombuffer(content, dtype=np.uint8)
    for begin in range(start - 1, len(everything) - 2, _BLOCK):
        block = everything[begin : begin + _BLOCK + 3]
        block = np.append(block, np.uint8(10)) if len(block) < _BLOCK + 3 else block
        before, first, second, third = block[:-3], block[1:-2], block[2:-1], block[3:]
        starts_cell = (before <= ord('"')) | (before == ord(delimiter))
        leading_zero = (first == ord("0")) & (second - np.uint8(ord("0")) < 10)
        minus_zero = (first == ord("-")) & (second == ord("0")) & (third != ord("."))
        if (starts_cell & (leading_zero | minus_zero | (first == ord("+")))).any():
            return True
    return False
