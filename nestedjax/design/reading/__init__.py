"""Files, frames and dicts to a `Table`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nestedjax.design.options import ReadOptions
from nestedjax.design.reading.arrays import column_of, library_of
from nestedjax.design.reading.files import read_file
from nestedjax.design.reading.table import Table
from nestedjax.design.wording import counted, quoted
from nestedjax.errors import InputError

__all__ = ["Table", "load"]


def load(data: Any, read: ReadOptions | None = None) -> Table:
    """Load data once, for any number of formulas.

    Args:
        data: A path, "-" for standard input, an open file, a pandas, Polars or Arrow frame, a dict of
            columns, a list of dicts, a structured array, or a `Table`, which is returned as it is.
        read: How to read a file.
    """
    if not isinstance(read, ReadOptions | None):
        raise InputError(
            f"read= takes ReadOptions, such as ReadOptions(decimal=','), not {type(read).__name__}."
        )
    options = read or ReadOptions()
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        data = read_file(data, options)
    elif not library_of(data) and hasattr(data, "read"):
        data = read_file(data, options)
    if isinstance(data, Table):  # Otherwise a file with typed columns gave a frame.
        return data
    names, columns = _named_columns(data)
    lengths = [_length(name, column) for name, column in zip(names, columns, strict=True)]
    for name, length in zip(names, lengths, strict=True):
        if length != lengths[0]:
            raise InputError(
                f"{quoted(name)} has {counted(length, 'value')}, and {quoted(names[0])} has {lengths[0]:,}. "
                "Give every column one value for each row."
            )
    n_rows = lengths[0] if lengths else len(data)
    return Table(names, n_rows, lambda at: column_of(names[at], columns[at], options))


def _length(name: str, column: Any) -> int:
    try:
        if not isinstance(column, str | bytes):
            return len(column)
    except TypeError:
        pass
    raise InputError(f"{quoted(name)} must be a list or an array, with one value for each row.")


def _named_columns(data: Any) -> tuple[list[str], list[Any]]:
    library = library_of(data)
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library == "pandas" and hasattr(data, "columns"):
        pairs = list(data.items())
        indexes = [name for name in data.index.names if name is not None and name not in data.columns]
        pairs += [(name, data.index.get_level_values(name)) for name in indexes]
    elif library == "polars" and hasattr(data, "get_columns"):
        pairs = [(column.name, column) for column in data.get_columns()]
    elif library == "pyarrow" and hasattr(data, "column_names"):
        pairs = list(zip(data.column_names, data.columns, strict=True))
    elif isinstance(data, Mapping):
        pairs = list(data.items())
    elif isinstance(data, np.ndarray) and data.dtype.names:
        pairs = [(name, data[name]) for name in data.dtype.names]
    elif isinstance(data, Sequence) and data and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        pairs = [(key, [row.get(key) for row in data]) for key in keys]
    else:
        raise InputError(
            f"The data must be a path, a data frame or a dict of columns, not {type(data).__name__}."
        )
    return [str(name) for name, _ in pairs], [column for _, column in pairs]
