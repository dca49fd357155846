"""`vmap` with the batch on the last axis of every array, as a processor's vector units want it.

JAX's own `vmap` moves the batch to the front at the first broadcast. The innermost loops then run over a few
coefficients or ratios, and each tiny matrix product is a call of its own. Here the function is traced once,
and its primitives are replayed with one more axis: the *lanes*. Any primitive without a rule goes through
`vmap`. Custom derivatives are dropped, so this serves only where nothing is differentiated.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nestedjax.runtime import lane_kernels as kernels

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan2", "convert_element_type", "cos", "div", "eq", "exp", "expm1"),
    *("floor", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "lt", "max", "min", "mul", "ne"),
    *("neg", "not", "or", "pow", "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub"),
}
_REDUCTIONS = {"sum": lax.add, "max": lax.max, "min": lax.min, "and": lax.bitwise_and, "or": lax.bitwise_or}
_FOLDS = {f"reduce_{name}": combine for name, combine in _REDUCTIONS.items()}
# These count their axes from the front, and so take one more at the end as they are.
_UNCHANGED = {
    *_FOLDS,
    "concatenate",
    "optimization_barrier",
    "split",
    "squeeze",
    "stack",
    "stop_gradient",
    "unstack",
}
# Tuned lanes write out sums of this many terms. With a shared matrix, a matrix product takes over sooner.
_WRITTEN_OUT, _SHORT = 32, 24
_TUNED = ContextVar("tuned_lanes", default=False)


def in_tuned_lanes() -> bool:
    """Tell whether the caller is being traced for tuned lanes, where a scatter moves whole vectors."""
    return _TUNED.get()


def map_lanes(function: Callable[[Any], Any], batch: Any, tuned: bool) -> Any:
    """Apply a function to each entry along the last axis of some arrays, and stack the results there.

    Args:
        function: Takes a pytree like `batch`, without the last axis.
        batch: A pytree of arrays.
        tuned: Write out sums and logarithms, which is slower to compile and faster to run.
    """
    leaves = jax.tree.leaves(batch)
    one = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[:-1], part.dtype), batch)
    token = _TUNED.set(tuned)
    try:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    finally:
        _TUNED.reset(token)
    results = _Replay(leaves[0].shape[-1], _WRITTEN_OUT * tuned).run_in_lanes(program, leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Replay:
    """Runs traced programs. A value has lanes if it has one more axis than it was traced with."""

    def __init__(self, lanes: int, longest: int) -> None:
        self.lanes, self.longest = lanes, longest

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = program.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if _is_literal(variable) else known[variable]

        for equation in jaxpr.eqns:
            found = self.apply(equation, list(map(read, equation.invars)))
            found = found if equation.primitive.multiple_results else [found]
            known.update(zip(equation.outvars, found, strict=True))
        return list(map(read, jaxpr.outvars))

    def run_in_lanes(self, program: Any, arguments: Sequence[Any]) -> list[Array]:
        return list(map(self.filled, self.run(program, arguments), program.out_avals))

    def filled(self, value: Any, aval: Any) -> Array:
        """Give a value lanes, if it has none."""
        return self.spread(value, aval.shape, np.ndim(value) > aval.ndim)

    def spread(self, value: Any, shape: tuple[int, ...], has_lanes: bool) -> Array:
        """Broadcast a value to a shape and the lanes."""
        rank, full = np.ndim(value), (*shape, self.lanes)
        if not has_lanes:
            return lax.broadcast_in_dim(value, full, range(rank))
        return self.repeated(value, shape, range(rank - 1))

    def repeated(self, value: Array, shape: tuple[int, ...], axes: Sequence[int]) -> Array:
        """Broadcast a value with lanes. Unless it is stored, XLA computes it anew for each repeat."""
        if math.prod(shape) * self.lanes >= kernels.REPEATS * value.size:
            value = lax.optimization_barrier(value)
        return lax.broadcast_in_dim(value, (*shape, self.lanes), (*axes, len(shape)))

    def apply(self, equation: Any, values: list[Any]) -> Any:
        name, options = equation.primitive.name, equation.params
        bind, avals = partial(equation.primitive.bind, **options), [own.aval for own in equation.invars]
        laned = [np.ndim(value) > aval.ndim for value, aval in zip(values, avals, strict=True)]
        if name in _CALLS:
            return self.run(options[_CALLS[name]], values)
        if not any(laned):
            return bind(*values)
        first, shape = values[0], equation.outvars[0].aval.shape if equation.outvars else ()
        if name in ("log", "log1p") and self.longest and first.dtype == np.float64:
            return kernels.logarithm(*((first, first - 1) if name == "log" else (1 + first, first)))
        if name in _ELEMENTWISE:
            return bind(*(self.spread(value, shape, own) for value, own in zip(values, laned, strict=True)))
        if name in _FOLDS and self.longest and first.size:
            for axis in sorted(options["axes"], reverse=True):
                first = kernels.fold(_FOLDS[name], first, axis, self.longest)
            return first
        if name in _UNCHANGED:
            return bind(*map(self.filled, values, avals))
        if name == "dot_general":
            summed, batched = options["dimension_numbers"]
            length = math.prod(avals[0].shape[axis] for axis in summed[0])
            if not all(laned) and length > min(self.longest, _SHORT):
                return kernels.shared_product(values, laned, summed, batched)
            if length and self.longest and summed[0]:
                return kernels.written_product(values, laned, summed, batched, self.longest)
        if name == "gather" and not laned[1]:
            return kernels.gather_rows(first, values[1], len(shape), options)
        if name == "scatter-add" and not laned[1]:
            operand, updates = (self.filled(values[k], avals[k]) for k in (0, 2))
            return kernels.scatter_rows(operand, values[1], updates, options)
        if name == "dynamic_slice" and laned[0] and any(laned[1:]):
            return kernels.windows(first, list(map(self.filled, values[1:], avals[1:])), shape)
        if name == "while":
            return self.loop(values, avals, options, _loop_lanes(laned, options))
        if name == "cond" and laned[0]:
            cases = zip(*(self.run_in_lanes(own, values[1:]) for own in options["branches"]), strict=True)
            return [lax.select_n(self.spread(first, own[0].shape[:-1], True), *own) for own in cases]
        moved = None if any(laned[1:]) else self.rearranged(name, options, values, shape)
        return jax.vmap(bind, [-1 if own else None for own in laned], -1)(*values) if moved is None else moved

    def rearranged(self, name: str, options: Any, values: list[Any], shape: tuple[int, ...]) -> Array | None:
        """Apply a primitive that only moves the entries of its first operand; None for any other."""
        first, full = values[0], (*shape, self.lanes)
        match name:
            case "broadcast_in_dim":
                return self.repeated(first, shape, options["broadcast_dimensions"])
            case "reshape" if options["dimensions"] is None:
                return lax.reshape(first, full)
            case "transpose":
                return lax.transpose(first, (*options["permutation"], len(shape)))
            case "slice" if options["strides"] is None:
                return lax.slice(
                    first, (*options["start_indices"], 0), (*options["limit_indices"], self.lanes)
                )
            case "pad":
                return lax.pad(first, values[1], (*options["padding_config"], (0, 0, 0)))
            case "dynamic_slice":
                starts = *values[1:], lax.full_like(values[1], 0)
                return lax.dynamic_slice(first, starts, full, allow_negative_indices=False)
        return None

    def loop(self, values: list[Any], avals: list[Any], options: Any, laned: list[bool]) -> Any:
        """Run until no lane goes on. What no lane has a say in stays without lanes."""
        of_test, of_body, start = _operands(values, options)

        def filled(carry: Sequence[Any]) -> list[Any]:
            triples = zip(carry, _operands(avals, options)[2], laned, strict=True)
            return [self.filled(value, aval) if own else value for value, aval, own in triples]

        def goes_on(carry: list[Any]) -> Array:
            return self.run(options["cond_jaxpr"], [*of_test, *carry])[0]

        def step(carry: list[Any]) -> list[Any]:
            moved, going = filled(self.run(options["body_jaxpr"], [*of_body, *carry])), goes_on(carry)
            if not going.ndim:
                return moved
            masks = [lax.broadcast(going, old.shape[:-1]) for old in carry]
            return list(map(lax.select, masks, moved, carry))

        return lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, filled(start))


def _is_literal(variable: Any) -> bool:
    return hasattr(variable, "val")


def _operands(items: list[Any], options: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """Split a loop's operands into the constants of its test, those of its body, and what it carries."""
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    return items[:first], items[first:second], items[second:]


def _lanes_of(program: Any, laned: Sequence[bool]) -> list[bool]:
    """Tell which results of a program would have lanes, without running it."""
    found = {variable for variable, own in zip(program.jaxpr.invars, laned, strict=True) if own}

    def has(variable: Any) -> bool:
        return not _is_literal(variable) and variable in found

    for equation in program.jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(has, equation.invars))
        if name in _CALLS:
            results = _lanes_of(equation.params[_CALLS[name]], inputs)
        elif name == "while":
            results = _loop_lanes(inputs, equation.params)
        else:
            results = [any(inputs)] * len(equation.outvars)
        found.update(variable for variable, own in zip(equation.outvars, results, strict=True) if own)
    return list(map(has, program.jaxpr.outvars))


def _loop_lanes(laned: list[bool], options: Any) -> list[bool]:
    """Tell which of the values that a loop carries come to have lanes."""
    of_test, of_body, carry = _operands(laned, options)
    while not _lanes_of(options["cond_jaxpr"], [*of_test, *carry])[0]:
        moved = list(map(max, carry, _lanes_of(options["body_jaxpr"], [*of_body, *carry])))
        if moved == carry:
            return carry
        carry = moved
    return [True] * len(carry)
