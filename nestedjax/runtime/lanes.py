"""`vmap` with the batch on the last axis of every array, as a processor's vector units want it.

JAX's own `vmap` moves the batch to the front at the first broadcast. The innermost loops then run over a few
coefficients or ratios, and each tiny matrix product is a call of its own. Here the function is traced once,
and its primitives are replayed with one more axis: the *lanes*. Any primitive without a rule below goes
through `vmap`. Custom derivatives are dropped, so this serves only where nothing is differentiated.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ELEMENTWISE = """abs add add_any and atan2 convert_element_type cos div eq exp expm1 ge gt integer_pow is_finite le
    log log1p lt max min mul ne neg not or pow rsqrt select_n sign sin sqrt square sub floor""".split()
# These name the axes that they work on by their place from the front.
_AS_THEY_ARE = """concatenate optimization_barrier reduce_and reduce_max reduce_min reduce_or reduce_sum split
    squeeze stack stop_gradient unstack""".split()
_FOLDS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# With a shared matrix, a sum of more terms than this is left to a matrix product.
_SHORT = 5
_REPEATS = 4
# What the lanes add to each parameter of a primitive, given their number and the rank of its result.
_EXTENDED: dict[str, dict[str, Callable[[int, int], Any]]] = {
    "broadcast_in_dim": {"shape": lambda lanes, _: lanes, "broadcast_dimensions": lambda _, rank: rank},
    "reshape": {"new_sizes": lambda lanes, _: lanes, "dimensions": lambda _, rank: rank},
    "slice": {
        "start_indices": lambda *_: 0,
        "limit_indices": lambda lanes, _: lanes,
        "strides": lambda *_: 1,
    },
    "transpose": {"permutation": lambda _, rank: rank},
}


def map_lanes(function: Callable[[Any], Any], batch: Any, longest: int) -> Any:
    """Apply a function to each entry along the last axis of a pytree's arrays, and stack the results there."""
    leaves = jax.tree.leaves(batch)
    one = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[:-1], part.dtype), batch)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    replay = _Replay(leaves[0].shape[-1], longest)
    pairs = zip(replay.run(program, leaves), program.out_avals, strict=True)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [replay.spread(own, aval.shape) for own, aval in pairs]
    )


def _has_lanes(value: Any, aval: Any) -> bool:
    return np.ndim(value) > aval.ndim


class _Replay:
    """Runs traced programs. A value has lanes if it has one more axis than it was traced with."""

    def __init__(self, lanes: int, longest: int) -> None:
        self.lanes, self.longest = lanes, longest

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = program.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if hasattr(variable, "val") else known[variable]

        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            known.update(
                zip(
                    equation.outvars,
                    results if equation.primitive.multiple_results else [results],
                    strict=True,
                )
            )
        return list(map(read, jaxpr.outvars))

    def spread(self, value: Any, shape: tuple[int, ...], has_lanes: bool | None = None) -> Array:
        """Broadcast a value to a shape and the lanes."""
        rank, full = np.ndim(value), (*shape, self.lanes)
        if not (rank > len(shape) if has_lanes is None else has_lanes):
            return lax.broadcast_in_dim(value, full, range(rank))
        if value.shape == full:
            return value
        return lax.broadcast_in_dim(self.kept(value, shape), full, (*range(rank - 1), len(shape)))

    def kept(self, value: Array, shape: tuple[int, ...]) -> Array:
        """Store a value that is about to be repeated. XLA would compute it anew for each repeat."""
        return (
            lax.optimization_barrier(value)
            if math.prod(shape) * self.lanes >= _REPEATS * value.size
            else value
        )

    def apply(self, equation: Any, values: list[Any]) -> Any:
        name, options, bind = equation.primitive.name, equation.params, equation.primitive.bind
        avals = [variable.aval for variable in equation.invars]
        laned = list(map(_has_lanes, values, avals))
        if name in _CALLS:
            return self.run(options[_CALLS[name]], values)
        if not any(laned):
            return _bound(equation)(*values)
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        if name in _ELEMENTWISE:
            stays = [
                not own and not aval.ndim and name not in ("select_n", "add_any")
                for own, aval in zip(laned, avals, strict=True)
            ]
            return bind(
                *(
                    value if stay else self.spread(value, shape, own)
                    for value, own, stay in zip(values, laned, stays, strict=True)
                ),
                **options,
            )
        if name in _FOLDS and 0 < math.prod(avals[0].shape[k] for k in options["axes"]) <= self.longest:
            axes = options["axes"]
            return _fold(
                _FOLDS[name], lambda own: own, [jnp.moveaxis(values[0], axes, range(len(axes)))], len(axes)
            )
        if name in _AS_THEY_ARE:
            return bind(
                *(self.spread(value, aval.shape) for value, aval in zip(values, avals, strict=True)),
                **options,
            )
        if name in _EXTENDED and len(values) == 1 and not (name == "reshape" and options["dimensions"]):
            extended = {
                key: None if options[key] is None else (*options[key], extra(self.lanes, len(shape)))
                for key, extra in _EXTENDED[name].items()
            }
            return bind(self.kept(values[0], shape), **options | extended)
        if name == "pad" and not laned[1]:
            return lax.pad(*values, (*options["padding_config"], (0, 0, 0)))
        if name == "dynamic_slice" and not any(laned[1:]):
            indices = *values[1:], lax.full_like(values[1], 0)
            return lax.dynamic_slice(values[0], indices, (*shape, self.lanes), allow_negative_indices=False)
        if name == "dot_general":
            length = math.prod(avals[0].shape[k] for k in options["dimension_numbers"][0][0])
            if not all(laned) and length > min(self.longest, _SHORT):
                return _shared_product(*values, laned, *options["dimension_numbers"])
            if 0 < length <= self.longest:
                return _written_product(*values, laned, *options["dimension_numbers"])
        if name == "while":
            return self.loop(values, avals, **options)
        if name == "cond":
            return self.choose(values, laned[0], options["branches"])
        return jax.vmap(_bound(equation), [-1 if own else None for own in laned], -1)(*values)

    def loop(
        self,
        values: list[Any],
        avals: list[Any],
        *,
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> Any:
        """Run until no lane goes on. What no lane has a say in stays without lanes."""
        start = cond_nconsts + body_nconsts
        laned = _loop_lanes(
            list(map(_has_lanes, values, avals)), cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts
        )

        def filled(carry: Sequence[Any]) -> list[Any]:
            triples = zip(carry, avals[start:], laned, strict=True)
            return [self.spread(value, aval.shape) if own else value for value, aval, own in triples]

        def goes_on(carry: list[Any]) -> Array:
            return self.run(cond_jaxpr, [*values[:cond_nconsts], *carry])[0]

        def step(carry: list[Any]) -> list[Any]:
            moved, going = filled(self.run(body_jaxpr, [*values[cond_nconsts:start], *carry])), goes_on(carry)
            if not going.ndim:
                return moved
            return [
                lax.select(self.spread(going, old.shape[:-1], True), new, old)
                for new, old in zip(moved, carry, strict=True)
            ]

        return lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, filled(values[start:]))

    def choose(self, values: list[Any], by_lane: bool, branches: Sequence[Any]) -> list[Any]:
        """Take every branch where the lanes may differ, and else the one that they share."""

        def taken(branch: Any) -> list[Any]:
            pairs = zip(self.run(branch, values[1:]), branch.out_avals, strict=True)
            return [self.spread(value, aval.shape) for value, aval in pairs]

        if not by_lane:
            return lax.switch(values[0], [partial(taken, branch) for branch in branches])
        cases = zip(*map(taken, branches), strict=True)
        return [lax.select_n(self.spread(values[0], own[0].shape[:-1], True), *own) for own in cases]


def _bound(equation: Any) -> Callable[..., Any]:
    return partial(equation.primitive.bind, **equation.params)


def _lanes_of(program: Any, laned: Sequence[bool]) -> list[bool]:
    """Tell which results of a program would have lanes, without running it."""
    found = {variable for variable, own in zip(program.jaxpr.invars, laned, strict=True) if own}

    def has(variable: Any) -> bool:
        return not hasattr(variable, "val") and variable in found

    for equation in program.jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(has, equation.invars))
        if name in _CALLS:
            results = _lanes_of(equation.params[_CALLS[name]], inputs)
        elif name == "while":
            results = _loop_lanes(inputs, **equation.params)
        else:
            results = [any(inputs)] * len(equation.outvars)
        found.update(variable for variable, own in zip(equation.outvars, results, strict=True) if own)
    return list(map(has, program.jaxpr.outvars))


def _loop_lanes(
    laned: list[bool], cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[bool]:
    """Tell which of the values that a loop carries come to have lanes."""
    start = cond_nconsts + body_nconsts
    carry = laned[start:]
    while not _lanes_of(cond_jaxpr, [*laned[:cond_nconsts], *carry])[0]:
        moved = list(map(max, carry, _lanes_of(body_jaxpr, [*laned[cond_nconsts:start], *carry])))
        if moved == carry:
            return carry
        carry = moved
    return [True] * len(carry)


def _shared_product(left: Any, right: Any, laned: list[bool], summed: Any, batched: Any) -> Array:
    """Multiply by a matrix that the lanes share, in one product for them all."""
    if laned[1]:
        return lax.dot_general(left, right, (summed, batched))
    swapped = lax.dot_general(right, left, (summed[::-1], batched[::-1]))
    first, middle, last = len(batched[0]), np.ndim(right) - len(summed[1]), swapped.ndim - 1
    return swapped.transpose(*range(first), *range(middle, last), *range(first, middle), last)


def _written_product(left: Any, right: Any, laned: list[bool], summed: Any, batched: Any) -> Array:
    """Multiply entry by entry, and add up."""
    ranks = [np.ndim(value) - own for value, own in zip((left, right), laned, strict=True)]
    free = [
        [axis for axis in range(rank) if axis not in (*summed[k], *batched[k])]
        for k, rank in enumerate(ranks)
    ]
    c, b, (m, n) = len(summed[0]), len(batched[0]), map(len, free)

    def aligned(value: Any, k: int) -> Array:
        ordered = jnp.transpose(value, (*summed[k], *batched[k], *free[k], *[ranks[k]] * laned[k]))
        others = range(c + b, c + b + m) if k else range(c + b + m, c + b + m + n)
        return lax.expand_dims(ordered, (*others, *[c + b + m + n] * (not laned[k])))

    return _fold(lax.add, lax.mul, [aligned(left, 0), aligned(right, 1)], c)


def _fold(combine: Callable[..., Array], term: Callable[..., Array], arrays: list[Array], axes: int) -> Array:
    """Combine the terms along the leading axes, one by one. XLA's own reduction would stride across the lanes."""
    flat = [array.reshape(-1, *array.shape[axes:]) for array in arrays]
    terms = [term(*(lax.index_in_dim(own, k, keepdims=False) for own in flat)) for k in range(len(flat[0]))]
    total = reduce(combine, terms)
    return lax.optimization_barrier(total) if len(terms) > 4 else total
