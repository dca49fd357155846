"""Files, frames and dicts to a `Dataset`."""

import os
from typing import Any

from nestedjax.data.options import ReadOptions
from nestedjax.data.reading.arrays import library_of, table_of
from nestedjax.data.reading.dataset import Dataset
from nestedjax.data.reading.files import read_file
from nestedjax.errors import InputError

__all__ = ["Dataset", "load"]


def load(data: Any, read: ReadOptions | None = None) -> Dataset:
    """Load data once, for any number of formulas.

    Args:
        data: A path, "-" for standard input, an open file, a pandas, Polars or Arrow frame, a dict of
            columns, a list of dicts, a structured array, or a `Dataset`, which is returned as it is.
        read: How to read a file.
    """
    if not isinstance(read, ReadOptions | None):
        raise InputError(
            f"read= takes ReadOptions, such as ReadOptions(decimal=','), not {type(read).__name__}."
        )
    options = read or ReadOptions()
    if isinstance(data, Dataset):
        return data
    if isinstance(data, str | os.PathLike) or (not library_of(data) and hasattr(data, "read")):
        return read_file(data, options)
    return table_of(data, options)
