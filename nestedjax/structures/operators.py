"""A matrix that is too large to write out, and that the host multiplies by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from jax import Array

from nestedjax.runtime.callbacks import Handle, Routine
from nestedjax.structures.base import pytree, static


class HostMatrix(Protocol):
    """The object behind an `Operator`. Its arguments may be padded at the end of each axis."""

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Take the values of the columns to those of the rows."""

    def transpose(self, rows: np.ndarray) -> np.ndarray:
        """Take the values of the rows to those of the columns."""


@dataclass(frozen=True)
class _Product(Routine):
    columns: tuple[int, ...]
    rows: int
    to_rows: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows,) if self.to_rows else self.columns

    @property
    def transposed(self) -> Routine:
        return replace(self, to_rows=not self.to_rows)

    def run(self, owner: HostMatrix, *arrays: np.ndarray) -> np.ndarray:
        return owner.apply(*arrays) if self.to_rows else owner.transpose(*arrays)

    def tangent(self, handle: Handle, arrays: Sequence[Array], result: Array, moves: Sequence[Any]) -> Array:
        return self(handle, *moves)


@pytree
class Operator:
    """Stands for an array of this shape, whose last axis is the data's rows, in products with vectors.

    NumPy's arrays give NumPy's, and may be a batch of vectors.
    """

    handle: Handle
    shape: tuple[int, ...] = static()

    __array_ufunc__ = None  # NumPy then leaves `array @ operator` to us.

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, rows: Any) -> Any:
        if isinstance(rows, np.ndarray) and rows.ndim == 2:
            return np.stack([self @ column for column in rows.T], axis=-1)
        return self._product(rows, False)

    def __rmatmul__(self, values: Any) -> Any:
        if isinstance(values, np.ndarray) and values.ndim == len(self.shape):
            return np.stack([row @ self for row in values])
        return self._product(values, True)

    def _product(self, array: Any, to_rows: bool) -> Any:
        routine = _Product(self.shape[:-1], self.shape[-1], to_rows)
        if isinstance(array, np.ndarray) and isinstance(self.handle.number, np.ndarray):
            return routine.on_host(self.handle.number, array)
        return routine(self.handle, array)
