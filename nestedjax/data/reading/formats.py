"""Formats with typed columns, whose libraries are extras: Parquet, Feather, Stata, SPSS and SAS."""

import base64
import codecs
import importlib
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nestedjax.data.factors import number_label
from nestedjax.data.options import ReadOptions, setting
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
        schema = _written_schema(arrow, reader.read_metadata(source)) if is_parquet else frame.schema
        for at, field in enumerate(schema if schema.names == frame.column_names else ()):
            if arrow.types.is_dictionary(field.type) and not _keeps_order(field, frame.column(at)):
                frame = frame.set_column(at, field.name, _sorted_categories(arrow, frame.column(at)))
        return table_of(frame, options)
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise _damaged(shown, error) from None


def _written_schema(arrow: Any, metadata: Any) -> Any:
    """Return the types that a Parquet file's columns had when they were written."""
    stored = (metadata.metadata or {}).get(b"ARROW:schema")
    return arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(stored))) if stored else arrow.schema([])


def _keeps_order(field: Any, column: Any) -> bool:
    """Parquet gives back only categories of text, and Polars stores unordered ones as it met them."""
    is_unordered = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {})
    return hasattr(column.type, "index_type") and not is_unordered


def _sorted_categories(arrow: Any, column: Any) -> Any:
    compute = importlib.import_module("pyarrow.compute")
    values = column.cast(getattr(column.type, "value_type", column.type)).combine_chunks()
    levels = values.drop_null().unique().sort()
    return arrow.DictionaryArray.from_arrays(compute.index_in(values, levels), levels)


def _encoding_for_readstat(encoding: str, kind: str, shown: str) -> str:
    """Return the name that iconv knows an encoding by."""
    if kind == "por":
        raise InputError(
            f"{shown} is an SPSS portable file, which has its own encoding. Leave out "
            f"{setting('encoding', encoding)}."
        )
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"{quoted(encoding)} is not an encoding. Try utf-8, cp1252 or shift_jis.") from None
    renamed = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "sjis"}
    return renamed.get(name, name.replace("iso8859", "iso-8859").replace("_", "-"))


def read_statistical(content: bytes, kind: str, shown: str, options: ReadOptions) -> Dataset:
    """Read a file of Stata, SPSS or SAS. `kind` is pyreadstat's name for the format."""
    read = getattr(_extra("pyreadstat", "readstat", shown), f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:  # The content may have come from a pipe.
        path = Path(folder, "data")
        path.write_bytes(content)
        given = (
            {"encoding": _encoding_for_readstat(options.encoding, kind, shown)} if options.encoding else {}
        )
        try:
            frame, meta = read(str(path), **given)
        except Exception as error:  # The library raises many kinds.
            if not given:
                raise _damaged(shown, error) from None
            read_statistical(content, kind, shown, replace(options, encoding=None))
            raise InputError(
                f"{shown} cannot be read with the encoding {quoted(options.encoding)}, but can with the one "
                f"that it names itself. Leave out {setting('encoding', str(options.encoding))}."
            ) from None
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
