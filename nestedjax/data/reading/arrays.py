"""Columns that are in memory: lists, arrays, and the series of pandas, Polars and Arrow."""

import datetime
import decimal
import numbers
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np

from nestedjax.data.factors import TRUTH, Factor, NumberLabels
from nestedjax.data.options import ReadOptions
from nestedjax.data.reading.columns import CodedNumbers, Column, NumberColumn
from nestedjax.data.reading.dataset import Dataset
from nestedjax.data.reading.numerals import Style
from nestedjax.data.reading.text_column import TextColumn
from nestedjax.data.times import elapsed_text
from nestedjax.errors import InputError
from nestedjax.runtime.padding import aligned_zeros
from nestedjax.support.wording import counted, quoted


def library_of(thing: Any) -> str:
    """Name the library that a value comes from, without importing any."""
    libraries = [kind.__module__.partition(".")[0] for kind in type(thing).__mro__]
    return next((name for name in libraries if name in ("pandas", "polars", "pyarrow")), "")


def table_of(data: Any, options: ReadOptions) -> Dataset:
    """Wrap a frame or a dict of columns, without copying any."""
    if library_of(data) == "pandas" and hasattr(data, "columns"):
        return _pandas_table(data, options)
    names, columns = _named_columns(data)
    lengths = [_length(name, column) for name, column in zip(names, columns, strict=True)]
    for name, length in zip(names, lengths, strict=True):
        if length != lengths[0]:
            raise InputError(
                f"{quoted(name)} has {counted(length, 'value')}, and {quoted(names[0])} has {lengths[0]:,}. "
                "Give every column one value for each row."
            )
    n_rows = lengths[0] if lengths else len(data)
    index = next((column.index for column in columns if _is_series(column)), None)

    def fetch(at: int) -> Column:
        return column_of(names[at], aligned(names[at], columns[at], index), options)

    def fetch_block(positions: np.ndarray) -> np.ndarray | None:
        chosen = [columns[at] for at in positions.tolist()]
        if library_of(data) == "polars" and all(column.dtype.is_float() for column in chosen):
            chosen = [column.to_numpy() for column in chosen]
        is_plain = all(
            type(own) is np.ndarray and own.dtype.kind in "iuf" and own.ndim == 1 for own in chosen
        )
        return _block(chosen) if is_plain and options.missing is None else None

    return Dataset(names, n_rows, fetch, index=index, fetch_block=fetch_block)


def _pandas_table(data: Any, options: ReadOptions) -> Dataset:
    """Wrap a frame without touching its columns, which may be many thousands."""
    indexes = [name for name in data.index.names if name is not None and name not in data.columns]
    labels = [*data.columns.tolist(), *indexes]
    names, width = [label if type(label) is str else str(label) for label in labels], data.shape[1]

    def fetch(at: int) -> Column:
        values = data.iloc[:, at] if at < width else data.index.get_level_values(indexes[at - width])
        return column_of(names[at], values, options)

    def fetch_block(positions: np.ndarray) -> np.ndarray | None:
        if positions.max() >= width or options.missing is not None:
            return None
        chosen = data.iloc[:, positions]
        if not all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in set(chosen.dtypes.tolist())):
            return None
        return _block(chosen.to_numpy(np.float64).T)

    return Dataset(names, len(data), fetch, index=data.index, fetch_block=fetch_block)


def _block(columns: Any) -> np.ndarray:
    """Copy columns of numbers to the rows of an array that XLA reads in place."""
    block = aligned_zeros((len(columns), len(columns[0])), np.float64)
    block[:] = columns
    return block


def _is_series(values: Any) -> bool:
    return not isinstance(values, np.ndarray) and hasattr(values, "iloc") and library_of(values) == "pandas"


def aligned(name: str, values: Any, index: Any) -> Any:
    """Put a pandas series in the order of the data's index, as pandas would. All else goes by position."""
    if index is None or not _is_series(values) or values.index.equals(index):
        return values
    may_match = values.index.is_unique and (index.is_unique or len(values) != len(index))
    if may_match and (places := values.index.get_indexer(index)).min(initial=0) >= 0:
        return values.iloc[places]
    is_numbered = [own.tolist() == list(range(len(own))) for own in (values.index, index)]
    if any(is_numbered) and (is_numbered[0] or not values.index.isin(index).any()):
        return values  # One of the two has only the numbers that pandas gives by default.
    raise InputError(
        f"{quoted(name)} is a series whose index does not match that of the data. Give it the data's index, "
        "or pass .to_numpy() to match the rows by position."
    )


def with_array(table: Dataset, name: str, values: Any) -> Dataset:
    """Return a table with one more column."""
    shown, last = name.strip("`"), len(table.names)
    column = column_of(shown, aligned(shown, values, table.index), ReadOptions())
    if len(column) != table.n_rows:
        raise InputError(
            f"{quoted(shown)} has {counted(len(column), 'value')}, and the data have "
            f"{counted(table.n_rows, 'row')}. Give one for each row, or the name of a column."
        )
    return replace(
        table, names=[*table.names, name], fetch=lambda at: column if at == last else table.column(at)
    )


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
    if library == "polars" and hasattr(data, "get_columns"):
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


def column_of(name: str, values: Any, options: ReadOptions) -> Column:
    """Wrap one column of values."""
    style = Style(options, usual=".", typed=True)
    if isinstance(values, Factor):
        if isinstance(values.levels, NumberLabels):
            return CodedNumbers(values.codes, values.levels.values)
        return TextColumn(values.codes, values.levels, style, declared=True)
    is_flat = getattr(values, "ndim", 1) == 1 and len(getattr(values, "shape", (0,))) == 1
    if isinstance(values, str | bytes | Mapping | Set) or not isinstance(values, Iterable) or not is_flat:
        raise _not_a_column(name)
    if library := library_of(values):
        values = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}[library](
            values, style
        )
        if isinstance(values, Column):
            return values
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if hasattr(values, "__array__"):
        values = np.asarray(values)
        if values.dtype.kind == "b":
            return TextColumn(values.astype(np.intp), TRUTH, style)
        if values.dtype.kind in "iuf":
            return NumberColumn(values, options.missing)
        if values.dtype.kind == "m":
            distinct, codes = np.unique(values, return_inverse=True)
            return _coded(codes, distinct.astype("m8[us]").tolist(), style, declared=False)
        if values.dtype.kind == "M":
            values = np.where(np.isnat(values), "", values.astype(str))
        values = values.tolist()
    return _from_objects(name, list(values), style)


def _not_a_column(name: str) -> InputError:
    return InputError(f"{quoted(name)} must be a flat list or array, with one number or label for each row.")


def _from_objects(name: str, values: list[Any], style: Style) -> Column:
    kinds = set(map(type, values))
    if kinds == {float} or (kinds == {int} and max(map(abs, values)) < 2**63):
        return NumberColumn(np.array(values), style.options.missing)
    if kinds != {str}:
        values = [_cell(name, value) for value in values]
    return TextColumn.of(values, style)


def _cell(name: str, value: Any) -> str | int | float:
    if isinstance(value, np.timedelta64 | np.datetime64):
        value = value.astype(f"{value.dtype.kind}8[us]")
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, datetime.timedelta):
        return elapsed_text(datetime.timedelta(value.days, value.seconds, value.microseconds))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, int):
        return value
    if isinstance(value, numbers.Real | decimal.Decimal):
        return "" if value != value else float(value)
    if isinstance(value, complex):
        raise InputError(f"{quoted(name)} holds complex numbers. Give their real part or their modulus.")
    if isinstance(value, Iterable) and not isinstance(value, tuple):
        raise _not_a_column(name)
    return str(value)


def _coded(codes: np.ndarray, cells: Iterable[Any], style: Style, declared: bool) -> TextColumn:
    distinct = [cell if type(cell) is str else _cell("A column", cell) for cell in cells]
    return TextColumn(codes.astype(np.intp), distinct, style, declared)


def _from_pandas(values: Any, style: Style) -> Any:
    import pandas as pd

    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values))
    if str(values.dtype).startswith("dictionary"):
        values = values.array.__arrow_array__().to_pandas()
    if isinstance(values.dtype, pd.CategoricalDtype):
        factor = pd.Categorical(values)
        if factor.categories.dtype.kind in "iuf" and style.options.missing is None:
            return CodedNumbers(factor.codes.astype(np.intp), np.array(factor.categories.tolist()))
        return _coded(factor.codes, factor.categories.tolist(), style, declared=True)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy()
    if values.dtype.kind in "iuf":
        if not pd.isna(values).any():
            return values.to_numpy(dtype=values.dtype.numpy_dtype)
        array = values.to_numpy(dtype=np.float64, na_value=np.nan)
        return array if values.dtype.kind == "f" or _is_exact(array) else values.tolist()
    try:
        codes, cells = pd.factorize(values)
    except (TypeError, NotImplementedError):  # Cells that are lists
        return values.tolist()
    return _coded(codes, cells.tolist(), style, declared=False)


def _from_arrow(values: Any, style: Style) -> Any:
    return _from_pandas(values.to_pandas(integer_object_nulls=True), style)


def _is_exact(floats: np.ndarray) -> bool:
    """Tell whether integers kept all their digits as floats. Long identifiers do not."""
    return not (np.abs(floats) >= 2**53).any()


def _from_polars(values: Any, style: Style) -> Any:
    import polars as pl

    if values.dtype == pl.Boolean:
        return TextColumn(values.cast(pl.Int64).fill_null(-1).to_numpy(), TRUTH, style)
    if str(values.dtype).endswith("Int128"):  # NumPy has no such type.
        return values.to_list()
    if values.dtype.is_integer() or values.dtype.is_float():
        if not values.null_count():
            return values.to_numpy()
        array = values.cast(pl.Float64).to_numpy()
        return array if values.dtype.is_float() or _is_exact(array) else values.to_list()
    if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return values.to_list()
    is_enum, is_text = values.dtype == pl.Enum, values.dtype == pl.String
    cells = values.dtype.categories if is_enum else values.cast(pl.String).drop_nulls().unique().sort()
    codes = values.cast(pl.String).cast(pl.Enum(cells)).to_physical().cast(pl.Int64).fill_null(-1)
    return _coded(codes.to_numpy(), cells.to_list(), style, declared=not is_text)
