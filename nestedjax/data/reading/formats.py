"""Formats with typed columns, whose libraries are extras: Parquet, Feather, Stata, SPSS and SAS."""

import importlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from nestedjax.data.factors import number_label
from nestedjax.data.options import ReadOptions
from nestedjax.data.reading.arrays import column_of, table_of
from nestedjax.data.reading.columns import CodedNumbers, Column, NumberColumn
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.support.wording import quoted


def _extra(module: str, extra: str, shown: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{shown} needs {module.partition('.')[0]} to be read. Install the `{extra}` extra, or: "
            f"pip install {module.partition('.')[0]}"
        ) from None


def _damaged(shown: str, error: Exception) -> InputError:
    return InputError(f"{shown} cannot be read ({quoted(error, 120)}). Save it again, or as CSV.")


def read_arrow(content: bytes, shown: str, options: ReadOptions) -> Dataset:
    """Read Parquet or Feather."""
    arrow = _extra("pyarrow", "parquet", shown)
    source, is_parquet = arrow.BufferReader(content), content.startswith(b"PAR1")
    reader = _extra("pyarrow.parquet" if is_parquet else "pyarrow.ipc", "parquet", shown)
    try:
        frame = reader.ParquetFile(source).read() if is_parquet else reader.open_file(source).read_all()
        frame.validate(full=True)
        return table_of(frame, options)
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise _damaged(shown, error) from None


def read_statistical(content: bytes, kind: str, shown: str, options: ReadOptions) -> Dataset:
    """Read a file of Stata, SPSS or SAS. `kind` is pyreadstat's name for the format."""
    read = getattr(_extra("pyreadstat", "readstat", shown), f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:  # The content may have come from a pipe.
        path = Path(folder, "data")
        path.write_bytes(content)
        try:
            frame, meta = read(str(path), **({"encoding": options.encoding} if options.encoding else {}))
        except Exception as error:  # The library raises many kinds.
            raise _damaged(shown, error) from None
    names = list(frame.columns)

    def fetch(at: int) -> Column:
        column = column_of(names[at], frame.iloc[:, at], options)
        labels = meta.variable_value_labels.get(names[at])
        return _with_labels(column, labels) if labels and isinstance(column, NumberColumn) else column

    return Dataset(names, len(frame), fetch)


def _with_labels(column: NumberColumn, labels: dict[Any, str]) -> Column:
    """Make a factor of numbers that all have a label. A scale labelled at its ends stays a number."""
    factor = column.labels()
    names = {number_label(value): text for value, text in labels.items()}
    levels = [names.get(level, "") for level in factor.levels]
    if not all(levels) or len(set(levels)) < len(levels):
        return column
    return CodedNumbers(factor.codes, np.array(factor.levels[:], dtype=np.float64), levels)
