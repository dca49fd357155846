"""Host arrays laid out for XLA: aligned, and padded to a few sizes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# XLA on a CPU reads a NumPy array in place only if it starts at a multiple of this many bytes.
ALIGNMENT = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros that XLA can read without a copy."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return such an array with its entries unset."""
    return _aligned(np.empty, shape, dtype)


def _aligned(make: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size, item = int(np.prod(shape)), np.dtype(dtype).itemsize
    spare = make(size + ALIGNMENT // item, dtype)
    return spare[-spare.ctypes.data % ALIGNMENT // item :][:size].reshape(shape)


@dataclass(frozen=True)
class Padding:
    """Rounds lengths up to a few sizes, so that designs of like size share one compiled program.

    Its methods give the host arrays that a pytree holds in the place of JAX's.

    Attributes:
        enabled: Whether to pad at all.
        small: The sizes for cells and levels.
        few: Those for classes of like groups, if they differ.
        points: Those for the axes of a search grid.
    """

    enabled: bool
    small: tuple[int, ...] = (64, 256, 1024, 4096)
    few: tuple[int, ...] = ()
    points: tuple[int, ...] = ()

    @property
    def of_classes(self) -> "Padding":
        """The padding for classes of like groups."""
        return Padding(self.enabled, self.few or self.small)

    def size(self, length: int) -> int:
        """Return the next of the `small` sizes; add at most an eighth to a long one."""
        if not self.enabled:
            return length
        if length <= self.small[-1]:
            return next(size for size in self.small if size >= length)
        step = 1 << max(length.bit_length() - 4, 0)
        return -(-length // step) * step

    def __call__(self, array: Any, axes: tuple[int, ...] = (-1,)) -> Any:
        """Pad axes with zeros."""
        array = np.asarray(array)
        shape = list(array.shape)
        for axis in axes:
            shape[axis] = self.size(shape[axis])
        padded = aligned_zeros(tuple(shape), np.int32 if array.dtype.kind in "iu" else np.float64)
        padded[tuple(slice(length) for length in array.shape)] = array
        return padded

    def flat(self, array: np.ndarray) -> Any:
        """Pad the cells of (..., d, cells), and join the two axes."""
        padded = self(array)
        return padded.reshape(*padded.shape[:-2], padded.shape[-2] * padded.shape[-1])
