"""Operations on arrays whose last axis is a batch, in the forms that XLA vectorises on a CPU."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A value that is used this often is stored. Otherwise XLA computes it anew in every kernel that uses it.
REPEATS = 4
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_MANTISSA = np.uint64(52)
_ONE, _TWO_TO_52 = np.array([1.0, 2.0**52]).view(np.uint64)


@jax.jit
def logarithm(value: Array, excess: Array) -> Array:
    """Return log `value` in float64, for which XLA would call the C library entry by entry.

    `excess` is value − 1, which the caller may know to more digits. With value = 2ᵏ(1 + f) and 1 + f within
    a factor √2 of one, the series of log(1 + f) = 2 artanh(f/(2 + f)) is exact to rounding after ten terms.
    """
    bits = lax.bitcast_convert_type(value, np.uint64) + (_ONE - _ROOT_HALF)
    # Placed in a mantissa, the exponent becomes a float with no conversion, which AVX2 lacks.
    k = lax.bitcast_convert_type((bits >> _MANTISSA) | _TWO_TO_52, np.float64) - (2.0**52 + 1023)
    fraction = lax.bitcast_convert_type((bits & np.uint64(2**52 - 1)) + _ROOT_HALF, np.float64)
    f = jnp.where(k == 0, excess, fraction - 1)
    s = f / (2 + f)
    square = s * s
    series = reduce(lambda total, odd: total * square + 2 / odd, range(19, 1, -2), jnp.full_like(s, 2 / 21))
    found = k * math.log(2) + (f - s * (f - square * series))
    edge = jnp.where(value == 0, -np.inf, jnp.where(value > 0, np.inf, np.nan))
    return lax.optimization_barrier(jnp.where((value > 0) & (value < np.inf), found, edge))


def shared_product(values: list[Any], laned: list[bool], summed: Any, batched: Any) -> Array:
    """Multiply by a matrix that the lanes share, in one product for them all."""
    left, right = values
    if laned[1]:
        return lax.dot_general(left, right, (summed, batched))
    swapped = lax.dot_general(right, left, (summed[::-1], batched[::-1]))
    first, middle, last = len(batched[0]), np.ndim(right) - len(summed[1]), swapped.ndim - 1
    return swapped.transpose(*range(first), *range(middle, last), *range(first, middle), last)


def written_product(values: list[Any], laned: list[bool], summed: Any, batched: Any, longest: int) -> Array:
    """Multiply entry by entry, and add up."""
    ranks = [np.ndim(value) - own for value, own in zip(values, laned, strict=True)]
    free = [[axis for axis in range(ranks[k]) if axis not in (*summed[k], *batched[k])] for k in (0, 1)]
    first = len(summed[0]) + len(batched[0])
    middle, last = first + len(free[0]), first + len(free[0]) + len(free[1])
    repeats = [math.prod(values[1 - k].shape[axis] for axis in free[1 - k]) for k in (0, 1)]
    values = [
        lax.optimization_barrier(own) if count > 1 else own
        for own, count in zip(values, repeats, strict=True)
    ]

    def factor(k: int, start: int, stop: int) -> Array:
        value = lax.slice_in_dim(values[k], start, stop, axis=summed[k][0])
        ordered = jnp.transpose(value, (*summed[k], *batched[k], *free[k], *[ranks[k]] * laned[k]))
        others = range(first, middle) if k else range(middle, last)
        return lax.expand_dims(ordered, (*others, *[last] * (not laned[k])))

    length = values[0].shape[summed[0][0]]
    total = _fold(lax.add, lambda *ends: factor(0, *ends) * factor(1, *ends), length, 0, longest)
    return reduce(lambda own, _: fold(lax.add, own, 0, longest), summed[0][1:], total)


def fold(combine: Callable[..., Array], value: Array, axis: int, longest: int) -> Array:
    """Combine the entries along an axis, one by one. XLA's own reduction would stride across lanes."""
    return _fold(combine, partial(lax.slice_in_dim, value, axis=axis), value.shape[axis], axis, longest)


def column_squares(columns: Array) -> Array:
    """Return the sum of squares in each lane."""
    if not len(columns):
        return jnp.zeros(columns.shape[1:], columns.dtype)
    return _fold(lax.add, lambda start, stop: columns[start:stop] ** 2, len(columns), 0, 24)


def _fold(
    combine: Callable[..., Array], terms: Callable[[int, int], Array], length: int, axis: int, longest: int
) -> Array:
    """`terms` gives those between two places. More than `longest` are first combined in so many slabs."""
    thickness = 1 if length <= longest else max(length // longest, 2)
    whole = length // thickness * thickness
    total = reduce(combine, [terms(start, start + thickness) for start in range(0, whole, thickness)])
    if thickness == 1:
        total = lax.squeeze(total, [axis])
        return lax.optimization_barrier(total) if length > REPEATS else total
    parts = [lax.optimization_barrier(total), *([terms(whole, length)] if whole < length else [])]
    return reduce(combine, [fold(combine, part, axis, longest) for part in parts])


def gather_rows(operand: Array, indices: Any, rank: int, options: dict[str, Any]) -> Array:
    """Gather at indices that the lanes share. `rank` is that of the result without lanes."""
    numbers = options["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
    widened = {"dimension_numbers": numbers, "slice_sizes": (*options["slice_sizes"], operand.shape[-1])}
    return lax.gather_p.bind(operand, indices, **options | widened)


def scatter_rows(operand: Array, indices: Any, updates: Array, options: dict[str, Any]) -> Array:
    """Add updates at indices that the lanes share."""
    numbers = options["dimension_numbers"]
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
    return lax.scatter_add_p.bind(operand, indices, updates, **options | {"dimension_numbers": numbers})


def windows(operand: Array, starts: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Take from each lane its own window, as `dynamic_slice` would."""
    lanes, corner = operand.shape[-1], jnp.zeros((), np.int32)
    for start, length, size in zip(starts, operand.shape, shape, strict=False):
        corner = corner * length + jnp.clip(start.astype(np.int32), 0, length - size)
    inside = np.ravel_multi_index(np.indices(shape).reshape(len(shape), -1), operand.shape[:-1])
    first = lax.optimization_barrier(corner * lanes + np.arange(lanes, dtype=np.int32))
    places = np.asarray(inside * lanes, np.int32)[:, None] + first[None]
    found = operand.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return found.reshape(*shape, lanes)
