"""A large, regular text file through pandas' parser, with the result of reading it line by line."""

import io
import re
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from nestedjax.data.reading.columns import Column, NumberColumn
from nestedjax.data.reading.dataset import Dataset, Places
from nestedjax.data.reading.grid import Row, is_comment
from nestedjax.data.reading.numerals import Style, marks_shown
from nestedjax.data.reading.text_column import MISSING, TextColumn

_BLOCK = 2**17  # bytes scanned at a time, to stay in cache


def read_bulk(
    content: bytes,
    path: str | None,
    start: int,
    delimiter: str,
    names: Sequence[str],
    sample: Sequence[Row],
    style: Style,
) -> Dataset | None:
    """Read the rows from byte `start`, or return None unless each line is one row with all its cells.

    pandas guesses each column's type. A column is read again as text wherever that guess could lose
    something: a label's spelling, a stray cell, or a doubt about the decimal mark.

    Args:
        content: The whole file, as UTF-8 with line feeds.
        path: A file of exactly that content, if there is one. pandas can read a path on several cores.
        start: Where its first row begins.
        delimiter: The character between cells.
        names: The names of the columns.
        sample: The first rows.
        style: How the sample writes numbers.
    """
    import pandas as pd

    n_rows = _count_regular_rows(content, start, delimiter, len(names))
    if n_rows is None:
        return None
    decimal = style.options.decimal or style.shown() or style.usual or "."
    decimal = "." if decimal == delimiter else decimal
    gaps = MISSING if style.options.missing is None else [""]
    # In some versions, the quick parser counts leading zeros among the 17 digits that it keeps.
    is_lossy = _parser_drops_digits() and f"{decimal}00000".encode() in content

    def parse(path: str | None = None, **settings: Any) -> pd.DataFrame:
        stream = io.BytesIO(content)
        stream.seek(start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                path or stream,
                skiprows=sample[0].line - 1 if path else None,
                compression=None,
                sep=delimiter,
                header=None,
                keep_default_na=False,
                na_values=list(gaps),
                skipinitialspace=True,
                **settings,
            )

    try:
        frame = parse(path, decimal=decimal, **({"float_precision": "round_trip"} if is_lossy else {}))
    except (ValueError, OverflowError, OSError):
        return None
    if frame.shape != (n_rows, len(names)) or _has_other_rows(frame, content):
        return None
    # Columns are read again in batches, or a wide file would be read thousands of times.
    batch = 1 + len(names) // 20

    @cache
    def text_batch(first: int) -> pd.DataFrame:
        return parse(usecols=range(first, min(first + batch, len(names))), dtype=object)

    @cache
    def as_text(at: int) -> Column:
        is_text = pd.api.types.infer_dtype(frame[at]) == "string"
        codes, distinct = pd.factorize((frame if is_text else text_batch(at - at % batch))[at])
        return TextColumn(codes, distinct.tolist(), style)

    @cache
    def has_padding() -> bool:
        return _has_padded_integer(content, start, delimiter)

    def is_settled(at: int) -> bool:
        """Tell whether the sample bears out the decimal mark for this column."""
        if style.options.decimal is not None:
            return style.options.decimal == decimal
        if marks_shown(row.cells[at].strip() for row in sample[:5])[decimal] == 5:
            return True
        cells = [cell for row in sample if (cell := row.cells[at].strip()) not in MISSING]
        return any(decimal in cell for cell in cells) and style.decimal_of(cells, cells) == decimal

    def fetch(at: int) -> Column:
        values = frame[at]
        if values.dtype.kind == "i" and not has_padding():
            return NumberColumn(values.to_numpy(), style.options.missing)
        if values.dtype.kind == "f" and is_settled(at):
            return NumberColumn(values.to_numpy(), style.options.missing, spelling=lambda: as_text(at))
        return as_text(at)

    return Dataset(names, n_rows, fetch, Places(range(sample[0].line, sample[0].line + n_rows)))


@cache
def _parser_drops_digits() -> bool:
    import pandas as pd

    probe = "0.00000000000001234567"
    return bool(abs(pd.read_csv(io.StringIO(probe), header=None).iat[0, 0] / float(probe) - 1) > 1e-14)


def _count_regular_rows(content: bytes, start: int, delimiter: str, width: int) -> int | None:
    """Count the lines, if they average `width` cells. pandas refuses a long row, but pads a short one."""
    if width < 2 or not delimiter.isascii() or (delimiter == " " and re.search(rb"\t| [ \n]|\n ", content)):
        return None
    stop = len(content)
    while content[stop - 1] == ord("\n"):
        stop -= 1
    body = np.frombuffer(content, dtype=np.uint8)[start:stop]
    has_quotes = content.find(b'"', start) >= 0
    n_rows, n_delimiters, in_quotes = 1, 0, False
    for begin in range(0, len(body), _BLOCK):
        block = body[begin : begin + _BLOCK]
        ends, splits = block == ord("\n"), block == ord(delimiter)
        if has_quotes:
            quoted = np.logical_xor.accumulate(block == ord('"')) ^ in_quotes
            if (ends & quoted).any():
                return None
            splits, in_quotes = splits & ~quoted, quoted[-1]
        n_rows += int(np.count_nonzero(ends))
        n_delimiters += int(np.count_nonzero(splits))
    return n_rows if n_delimiters == n_rows * (width - 1) else None


def _has_other_rows(frame: Any, content: bytes) -> bool:
    """Tell whether some row may be blank or a comment."""
    may_have_comment = frame[0].dtype.kind not in "iuf" and b"#" in content
    if may_have_comment and any(is_comment(Row(0, [cell])) for cell in frame[0].unique()):
        return True
    blank = np.ones(len(frame), dtype=bool)
    for at in np.argsort([dtype.kind not in "iuf" for dtype in frame.dtypes]).tolist():
        blank &= frame[at].isna().to_numpy()
        if not blank.any():
            return False
    return True


def _has_padded_integer(content: bytes, start: int, delimiter: str) -> bool:
    """Tell whether some cell may start like 01 or +1, so that an integer would not give back its label."""
    if content.find(b"+", start) >= 0 and re.search(rb"\+(?<![eE]\+)[0-9]", memoryview(content)[start:]):
        return True
    everything = np.frombuffer(content, dtype=np.uint8)
    for begin in range(start - 1, len(everything) - 2, _BLOCK):
        block = everything[begin : begin + _BLOCK + 2]
        before, first, second = block[:-2], block[1:-1], block[2:]
        starts_cell = (before <= ord('"')) | (before == ord(delimiter))
        if (starts_cell & (first == ord("0")) & (second - np.uint8(ord("0")) < 10)).any():
            return True
    return False
