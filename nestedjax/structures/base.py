"""What every covariance structure supplies, and the sums that they share.

With V = σₑ²H and D = [X y], a structure gives log det H and Q = DᵀH⁻¹D at any ratios. Long axes come
last throughout: X is stored as (columns, rows). Entries that pad an axis carry zero weight.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nestedjax.runtime.lanes import in_tuned_lanes
from nestedjax.structures.elementary import inverse, weighted_products

# A sequence of scalars lets vmap and jvp see which ratios vary, and skip the work on the others.
Ratios = Array | Sequence[Array]

# Up to this many columns, unrolled elimination beats batches of tiny matrix routines.
NARROW = 5
# Up to this many entries, a product with a matrix of indicators beats a scatter.
_FEW_INDICATORS = 8192
_SHORT_SCATTER = 4096

_T = TypeVar("_T")


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as part of the compiled program, and not as data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[_T]) -> type[_T]:
    """Make a class a frozen dataclass that JAX transformations can take and return.

    `register_dataclass` will not do: its trees compare equal whenever their fields match, whatever their
    classes, so a cache can hand one class the program that was compiled for another.
    """
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fixed = [field.name for field in dataclasses.fields(made) if field.metadata.get("static")]
    moving = [field.name for field in dataclasses.fields(made) if field.name not in fixed]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in moving], tuple(getattr(node, name) for name in fixed)

    def with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), constants

    def unflatten(constants: tuple[Any, ...], children: Any) -> Any:
        return made(**dict(zip((*fixed, *moving), (*constants, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(made, with_keys, unflatten, flatten)
    return made


class Gram(NamedTuple):
    """The blocks of Q. They stay apart so that a batch of responses shares the block of X."""

    xx: Array
    xy: Array
    yy: Array

    def plus(self, other: "Gram", sign: int = 1) -> "Gram":
        """Return the sum of two, or with `sign=-1` their difference."""
        return Gram(*(a + b if sign > 0 else a - b for a, b in zip(self, other, strict=True)))

    def weighted_sum(self, weights: Array) -> "Gram":
        """Sum a stack of Grams over the last axis of each block."""
        return Gram(*(contract(block, weights) for block in self))


class Structure(Protocol):
    """A covariance H(γ) of the compressed rows, holding all that depends on the design alone."""

    def reduce(self, y: Array) -> Any:
        """Return the statistics of a compressed response that `evaluate` needs."""

    def evaluate(self, statistics: Any, ratios: Ratios) -> tuple[Array, Gram]:
        """Return log det H and Q."""


def stored(values: _T) -> _T:
    """Have XLA compute these once. Left alone, it repeats cheap arithmetic in every kernel that uses them."""
    return jax.tree.map(jax.lax.optimization_barrier, values)


def contract(values: Array, weights: Array) -> Array:
    """Return the weighted sum over the last axis. Written out, a short one fuses with its neighbours."""
    if weights.size > 4:
        return values @ weights
    return jnp.asarray(sum(values[..., k] * weight for k, weight in enumerate(weights)))


def scatter(weights: Array, x: Array, y: Array) -> Gram:
    """Return Σ w d dᵀ over the rows d of [X y]."""
    # The joint derivative copies [X y], which pays only where a product's overhead is most of its cost.
    products = weighted_products if x.size <= _SHORT_SCATTER else weighted_products.fun
    return Gram(*products(weights, x, y))


def pool(values: Array, codes: Array, groups: int, indicators: int = 0) -> Array:
    """Sum the last axis within groups: by a matrix of up to this many `indicators`, or else by a scatter."""
    if groups == 1:
        return jnp.sum(values, axis=-1, keepdims=True)
    if codes.size * groups <= indicators and not in_tuned_lanes():
        return values @ (codes[:, None] == np.arange(groups, dtype=np.int32)[None]).astype(values.dtype)
    rows_first = jnp.moveaxis(values, -1, 0)
    sums = jax.ops.segment_sum(rows_first, codes, groups, mode="promise_in_bounds")
    return jnp.moveaxis(sums, 0, -1)


def pool_products(x: Array, y: Array, codes: Array, groups: int) -> Array:
    """Return the sums within groups of each row of `x` times `y`."""
    if groups == 1:
        return (x @ y)[:, None]
    if x.size * groups > _FEW_INDICATORS or in_tuned_lanes():
        return pool(x * y[None], codes, groups)
    member = codes[None] == jnp.arange(groups)[:, None]
    return (jnp.where(member[None], x[:, None], 0).reshape(-1, y.size) @ y).reshape(len(x), groups)


def pool_squares(y: Array, codes: Array, groups: int) -> Array:
    """Return the sums of squares within groups."""
    if groups == 1:
        return (y @ y)[None]
    return pool_products(jnp.ones_like(codes, y.dtype)[None], y * y, codes, groups)[0]


def spread(values: Array, codes: Any, axis: int = -1) -> Array:
    """Give each member its group's entry along an axis: the transpose of `pool`."""
    place = *[slice(None)] * (axis % values.ndim), codes
    return values.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


def replaced_if(condition: Any, replacement: Callable[[], Any], value: Any) -> Any:
    """Do as `cond` would, by a loop of one turn at most. That copies nothing, and a batch can skip it."""
    return jax.lax.while_loop(lambda own: own[0], lambda _: (False, replacement()), (condition, value))[1]


def reciprocal(values: Array) -> Array:
    """Return 1/values, but 0 for an empty group, with finite derivatives there."""
    empty = values == 0
    return jnp.where(empty, 0, inverse(jnp.where(empty, 1, values)))
