"""Arrays that a large model never writes out, unless a method insists and they are small enough."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from nestedjax.support.memory import require_dense


class LazyArray(NDArrayOperatorsMixin):
    """Stands for the array that `make` returns. Any use but that of its shape makes it, or is refused.

    Args:
        shape: Its shape.
        make: Computes it.
        what: Names it in a refusal.
        slack: As for `require_dense`.
    """

    def __init__(
        self, shape: tuple[int, ...], make: Callable[[], np.ndarray], what: str, slack: float = 1
    ) -> None:
        self.shape, self._make, self._what, self._slack = shape, make, what, slack
        self.ndim, self.size, self.dtype = len(shape), math.prod(shape), np.dtype(float)

    @cached_property
    def _array(self) -> np.ndarray:
        require_dense(self.size, self._what, self._slack)
        return self._make()

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._array, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = (own._array if isinstance(own, LazyArray) else own for own in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, index: Any) -> Any:
        return self._array[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._array)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._array, name)


class WideMatrix(LazyArray):
    """A model matrix that is held as a SciPy `csc_array`. Products, sums and small parts stay cheap."""

    # From this many entries on, a matrix that is mostly zeros is held so.
    LEAST = 3e7

    def __init__(self, matrix: Any) -> None:
        super().__init__(
            matrix.shape, matrix.toarray, f"the {matrix.shape[1]:,} columns of the fixed effects"
        )
        self.sparse = matrix

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        picks = [np.arange(length)[own] for length, own in zip(self.shape, (rows, columns), strict=True)]
        part = self.sparse[:, np.ravel(picks[1])]
        part = part if isinstance(rows, slice) and rows == slice(None) else part[np.ravel(picks[0])]
        if math.prod(part.shape) >= self.LEAST and picks[0].ndim == picks[1].ndim == 1:
            return WideMatrix(part.tocsc())
        return part.toarray().reshape(*picks[0].shape, *picks[1].shape)

    def __matmul__(self, other: Any) -> Any:
        if np.ndim(other) == 2:
            require_dense(len(self) * other.shape[1], self._what)
        return self.sparse @ other

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self.sparse

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and inputs[1] is self:
            return self.__rmatmul__(inputs[0])
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def sum(self, axis: int | None = None) -> Any:
        """Sum along an axis."""
        return self.sparse.sum(axis=axis)

    def mean(self, axis: int | None = None) -> Any:
        """Average along an axis."""
        return self.sparse.mean(axis=axis)
