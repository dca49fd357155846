"""Known covariances of a term's levels: labelled matrices, pedigrees and restricted interactions."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from nestedjax.algebra.covariance import SparseCovariance
from nestedjax.data.factors import CellLabels, Factor, NumberLabels, positions_among, values_of
from nestedjax.data.labelled import distinct_labels, labelled, row_labels
from nestedjax.data.options import ReadOptions
from nestedjax.data.pedigrees import is_pedigree, read_pedigree
from nestedjax.data.precision import Precision
from nestedjax.data.reading import load
from nestedjax.data.reading.arrays import library_of
from nestedjax.data.reading.dataset import Dataset
from nestedjax.errors import InputError
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import counted, listing, quoted

if TYPE_CHECKING:
    import pandas as pd

# Of the largest variance. Loose enough for a matrix that was stored in single precision.
_TOLERANCE = 1e-6


@overload
def pedigree(
    data: Any,
    *,
    columns: Sequence[str] | None = ...,
    read: ReadOptions | None = ...,
    sparse: Literal[False] = ...,
) -> pd.DataFrame: ...
@overload
def pedigree(
    data: Any, *, columns: Sequence[str] | None = ..., read: ReadOptions | None = ..., sparse: Literal[True]
) -> Precision: ...
def pedigree(
    data: Any, *, columns: Sequence[str] | None = None, read: ReadOptions | None = None, sparse: bool = False
) -> pd.DataFrame | Precision:
    """Return the additive relationship matrix A of a pedigree, for `covariances=`.

    Rows may come in any order. An unknown parent is a missing value, 0, or a code such as -99, and any other
    parent without a row of its own is a founder. The diagonal is one plus the coefficient of inbreeding.

    Args:
        data: A path, a data frame or a dict of columns, with a row for each animal.
        columns: The columns of the animal, its sire and its dam, if not named id, sire and dam.
        read: How to read a file.
        sparse: Hold only the sparse inverse of A (Henderson 1976), as a pedigree of any size allows.

    Returns:
        A square frame, labelled by animal as text; or with `sparse`, a `Precision`.

    Examples:
        >>> family = {"id": ["calf"], "sire": ["bull"], "dam": ["cow"]}
        >>> nj.pedigree(family).loc["calf"].tolist()
        [1.0, 0.5, 0.5]
        >>> nj.pedigree(family, sparse=True)
        Precision(3 levels, 9 non-zeros)
    """
    found = read_pedigree(load(data, read), columns)
    return found.precision() if sparse else labelled(found.animals, found.relationships())


def known_covariances(
    matrices: Mapping[str, Any], pedigrees: Mapping[str, Any], read: ReadOptions | None = None
) -> dict[str, Any]:
    """Join the matrices and the pedigrees that a command or a spec gives, each by term.

    Of the data's `read`, the codes for a missing value apply to a pedigree's parents too.
    """
    for term in matrices.keys() & pedigrees.keys():
        raise InputError(f"{quoted(term)} has both a covariance and a pedigree. Give one of them.")
    return {**matrices, **{term: _inverse_of(load(given), read) for term, given in pedigrees.items()}}


def _inverse_of(table: Dataset, read: ReadOptions | None) -> Precision:
    return read_pedigree(table, None, (read and read.missing) or ()).precision()


def restricted_interaction(
    data: Any, term: str, *, fixed: str | Sequence[str], read: ReadOptions | None = None
) -> pd.DataFrame:
    """Return the covariance of interaction effects that sum to zero over a fixed factor, for `covariances=`.

    This is the restricted mixed model of Verdooren (1988, chapter 9). With I fixed levels, an effect has the
    variance (I − 1)/I and the covariance −1/I with the others of its random level, in units of the term's
    variance. That scale gives the restricted model's usual expected mean squares.

    Args:
        data: The data of the fit.
        term: The interaction as the formula writes it, such as "variety:place".
        fixed: Its fixed factor, or several.
        read: How to read a file.

    Returns:
        A square, singular frame, labelled by every cell of the interaction.

    Examples:
        >>> plots = {"variety": ["a", "b", "a", "b"], "place": [1, 1, 2, 2]}
        >>> nj.restricted_interaction(plots, "variety:place", fixed="variety").loc["a:1"].tolist()
        [0.5, 0.0, -0.5, 0.0]
    """
    names = [name.strip().strip("`") for name in term.split(":")]
    fixed_names = {fixed} if isinstance(fixed, str) else set(fixed)
    if not fixed_names or not fixed_names < set(names):
        raise InputError(
            f"fixed= must name some, but not all, of the factors of {quoted(term)}, as in "
            "restricted_interaction(data, 'variety:place', fixed='variety')."
        )
    table = load(data, read)
    levels = [table.labels(name).take(slice(None)).sorted(natural=True).levels for name in names]
    sizes = [len(each) for each in levels]
    for name, size in zip(names, sizes, strict=True):
        if size < 2:
            raise InputError(f"{quoted(name)} has {counted(size, 'level')}, and an interaction needs two.")
    require_memory(math.prod(sizes) ** 2, f"The covariance of {quoted(term)}", "Use the unrestricted model.")
    blocks: list[Any] = [
        np.eye(size) - (name in fixed_names) / size for name, size in zip(names, sizes, strict=True)
    ]
    cells = np.indices(sizes).reshape(len(sizes), -1)
    labels = CellLabels([Factor(codes, each) for codes, each in zip(cells, levels, strict=True)])
    return labelled(list(labels), functools.reduce(np.kron, blocks) + 0.0)  # no negative zeros


def known_covariance(
    spec: Any, levels: Sequence[str], term_name: str, read: ReadOptions | None = None
) -> tuple[list[str], np.ndarray | SparseCovariance]:
    """Check a term's known covariance, and put it in the order of the term's levels.

    Args:
        spec: A labelled square pandas frame; a pair (labels, matrix); a `Precision`; or a file, frame or
            dict that holds a labelled matrix or a pedigree.
        levels: The levels of the term that have records.
        term_name: The term's name, for messages.
        read: How the data were read.

    Returns:
        The term's levels followed by those with no record, and their symmetric covariance matrix. It may be
        singular, and rounding may leave an eigenvalue as low as −1e-6 of the largest variance. That of a
        pedigree or of a `Precision` is held through its inverse.
    """
    what = f"The covariance of {quoted(term_name)}"
    if isinstance(spec, Precision):
        return _in_order(spec.labels, spec._covariance, levels, what)
    if isinstance(spec, tuple) and len(spec) == 2 and np.ndim(spec[0]) == 1 and _is_matrix(spec[1]):
        labels, matrix = distinct_labels(spec[0], what), spec[1]
    elif isinstance(spec, list | tuple) or (hasattr(spec, "shape") and not library_of(spec)):
        raise InputError(
            f"{what} has no labels. Give a pair (labels, matrix), a labelled pandas frame or, "
            "for its sparse inverse, nj.Precision(labels, matrix)."
        )
    elif is_pedigree(table := load(spec)):
        inverse = _inverse_of(table, read)
        return _in_order(inverse.labels, inverse._covariance, levels, f"The pedigree of {quoted(term_name)}")
    elif library_of(spec) == "pandas" and spec.shape[0] == spec.shape[1]:
        labels, matrix = _from_square_frame(spec, what)
    else:
        labels, matrix = _from_table(table, what)
    return _in_order(labels, _checked(labels, matrix, what), levels, what)


def matrix_of_rows(given: Any, rows: int) -> np.ndarray:
    """Return the known covariance of the errors. A file may have a header and a column of labels, or not."""
    if not (isinstance(given, str | os.PathLike) or (hasattr(given, "read") and not library_of(given))):
        with suppress(TypeError, ValueError):
            if (matrix := np.asarray(given, dtype=float)).shape == (rows, rows):
                return matrix
        found = f" Its shape is {given.shape}." if hasattr(given, "shape") else ""
    else:
        table = load(given, ReadOptions(header=1))
        first, names = len(table.names) - rows, table.names
        top = values_of([name.replace(",", ".") for name in names[first:]])
        if first in (0, 1) and (table.n_rows == rows or (top and table.n_rows == rows - 1)):
            matrix = np.column_stack([table.numbers(at) for at in range(first, len(names))])
            return matrix if table.n_rows == rows else np.vstack([top or [], matrix])
        found = f" It has {counted(table.n_rows + 1, 'line')} and {counted(len(names), 'column')}."
    raise InputError(
        f"The covariance of 'residual' must be a {rows} × {rows} matrix of numbers, in the rows' "
        f"order.{found}"
    )


def _is_matrix(values: Any) -> bool:
    return hasattr(values, "shape") or isinstance(values, list | tuple)


def _from_square_frame(frame: pd.DataFrame, what: str) -> tuple[Sequence[str], Any]:
    rows, columns = distinct_labels(frame.index, what), distinct_labels(frame.columns, what)
    if list(rows) == [str(row) for row in range(len(rows))] and set(rows) != set(columns):
        return columns, frame  # The index is pandas' default, so the rows follow the columns.
    order = _column_order(rows, columns, what)
    spelt = [columns[at] for at in order] if isinstance(rows, NumberLabels) else rows
    return rows if list(spelt) == list(rows) else spelt, frame.iloc[:, order]


def _from_table(table: Dataset, what: str) -> tuple[Sequence[str], np.ndarray]:
    size, first = table.n_rows, len(table.names) - table.n_rows
    if first not in (0, 1) or size == 0:
        raise InputError(
            f"{what} has {counted(size, 'row')} and {counted(len(table.names), 'column')}. It must be a "
            "square matrix with the levels as its header, or a pedigree with the columns id, sire and dam."
        )
    columns = distinct_labels(list(table.names[first:]), what)
    rows = row_labels(table.labels(0), what) if first else columns
    order = _column_order(rows, columns, what)
    _require_room(size, what)
    return [columns[at] for at in order], np.column_stack([table.numbers(first + at) for at in order])


def _column_order(rows: Sequence[str], columns: Sequence[str], what: str) -> list[int]:
    order = positions_among(rows, columns)
    if len(set(order)) < len(order) or order.min(initial=0) < 0:
        raise InputError(
            f"{what} has the row {quoted(rows[int(order.argmin())])}, but no column of that name. Its "
            f"columns are {listing(columns)}. Label rows and columns alike."
        )
    return order.tolist()


def _require_room(size: int, what: str) -> None:
    require_memory(
        4 * size**2,
        f"{what}, with {size:,} levels,",
        "Keep only the levels that have records, or give its sparse inverse as a Precision.",
    )


def _checked(labels: Sequence[str], values: Any, what: str) -> np.ndarray:
    size = len(labels)
    _require_room(size, what)
    try:
        matrix = np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold only numbers, as many in each row.") from None
    if matrix.shape != (size, size) or size == 0:
        raise InputError(
            f"{what} has {counted(size, 'label')} and the shape {matrix.shape}. They must agree."
        )

    def entry(row: Any, column: Any) -> str:
        return f"{matrix[row, column]:.9g} at ({quoted(labels[row])}, {quoted(labels[column])})"

    if not (finite := np.isfinite(matrix)).all():
        place = np.unravel_index(finite.argmin(), matrix.shape)
        raise InputError(
            f"{what} has {entry(*place)}. Give a finite number for every pair, in both triangles."
        )
    slack = _TOLERANCE * np.abs(matrix).max()
    if slack == 0:
        raise InputError(f"{what} is all zeros. Remove the term from the formula instead.")
    row, column = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[row, column] - matrix[column, row]) > slack:
        raise InputError(
            f"{what} is not symmetric: it has {entry(row, column)} and {entry(column, row)}. Make them equal."
        )
    matrix = (matrix + matrix.T) / 2
    lifted = matrix.copy()
    lifted[np.diag_indices(size)] += slack
    try:
        np.linalg.cholesky(lifted)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise InputError(
            f"{what} is not positive semi-definite: it has the eigenvalue {lowest:.3g}. Check its entries; "
            f"if they were rounded, keep more digits or add {-1.1 * lowest:.2g} to the diagonal."
        ) from None
    return matrix


def _in_order(
    labels: Sequence[str], matrix: np.ndarray | SparseCovariance, levels: Sequence[str], what: str
) -> tuple[list[str], np.ndarray | SparseCovariance]:
    index = {label: at for at, label in enumerate(labels)}
    found = np.array([index.get(level, -1) for level in levels])
    if found.min() < 0:  # Matching other spellings is slow for a large pedigree.
        found = positions_among(levels, labels)
    if absent := [levels[at] for at in np.flatnonzero(found < 0).tolist()]:
        raise InputError(
            f"{what} lacks {counted(len(absent), 'level')} of the data: {listing(absent, 5)}. Its own labels "
            f"are {listing(labels, 5)}. Add the levels, or spell the labels alike."
        )
    if len(np.unique(found)) < len(found):
        twins = [levels[at] for at in np.flatnonzero(found == np.bincount(found).argmax()).tolist()]
        raise InputError(f"{what} has numbers as labels, which cannot tell {listing(twins)} apart. Use text.")
    unrecorded = np.setdiff1d(np.arange(len(labels)), found)
    order = np.concatenate([found, unrecorded])
    matrix = (
        matrix.rearranged(order) if isinstance(matrix, SparseCovariance) else matrix[np.ix_(order, order)]
    )
    return [*levels, *(labels[at] for at in unrecorded.tolist())], matrix
