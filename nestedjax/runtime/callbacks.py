"""Calls from a compiled program to NumPy code, with derivatives of any order and under `vmap`.

`jax.pure_callback` does not serve: it runs on a thread where float64 is off, and it copies its arguments on
the thread pool that it occupies, which can hang. So the numbers cross as plain bits, and without a copy.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from nestedjax.runtime.precision import in_full_precision


class _Ticket(bytearray):
    """The memory of a handle's number. Whoever holds that array keeps the object alive."""

    owner: Any


_TICKETS: WeakValueDictionary[int, _Ticket] = WeakValueDictionary()
_NUMBERS = itertools.count()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Handle:
    """Stands for an object of the host. It is data, so that all such objects share a program."""

    number: Any

    @staticmethod
    def of(owner: Any) -> "Handle":
        """Return a handle, which keeps its object alive."""
        number = next(_NUMBERS)
        ticket = _TICKETS[number] = _Ticket(np.int32(number).tobytes())
        ticket.owner = owner
        return Handle(np.frombuffer(ticket, np.int32))

    @property
    def owner(self) -> Any:
        """The object."""
        ticket = _TICKETS.get(int(self.number[0]))
        if ticket is None:
            raise RuntimeError(
                "This compiled function has outlived its Model. Keep a reference to the Model."
            )
        return ticket.owner

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle.of, (self.owner,)


class Routine(ABC):
    """A function of a handle's object and of float arrays. Subclasses are frozen dataclasses."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of the result."""

    @abstractmethod
    def run(self, owner: Any, *arrays: np.ndarray) -> np.ndarray:
        """Compute in float64. A result that is too short on an axis is padded with zeros."""

    @abstractmethod
    def tangent(self, handle: Handle, arrays: Sequence[Array], result: Array, moves: Sequence[Any]) -> Array:
        """Return the change in the result, in JAX. An argument that does not move has None."""

    @property
    def transposed(self) -> "Routine":
        """Where the routine is linear in its last argument, its transpose."""
        raise NotImplementedError

    def __call__(self, handle: Handle, *arrays: Any) -> Array:
        return _call.bind(handle.number, *(jnp.asarray(array, float) for array in arrays), routine=self)

    def on_host(self, number: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        """Run on NumPy arrays, and return the result in their precision."""
        with np.errstate(all="ignore"):
            result = self.run(Handle(number).owner, *(np.asarray(array, float) for array in arrays))
        padded = np.zeros(self.shape, arrays[0].dtype)
        padded[tuple(map(slice, result.shape))] = result
        return padded


_call, _call_with_bits = Primitive("host_routine"), Primitive("host_routine_bits")
_call.def_impl(lambda *arrays, routine: jnp.asarray(routine.on_host(*map(np.asarray, arrays))))
_call.def_abstract_eval(lambda _, first, *rest, routine: jax.core.ShapedArray(routine.shape, first.dtype))


@_call_with_bits.def_abstract_eval
def _shape_of_bits(*_: Any, routine: Routine, double: bool) -> Any:
    return jax.core.ShapedArray(routine.shape + (2,) * double, np.dtype(np.uint32))


def _as_bits(number: Array, *arrays: Array, routine: Routine) -> Array:
    bits = (jax.lax.bitcast_convert_type(array, jnp.uint32) for array in arrays)
    result = _call_with_bits.bind(number, *bits, routine=routine, double=arrays[0].dtype.itemsize == 8)
    return jax.lax.bitcast_convert_type(result, arrays[0].dtype)


def _lower(context: Any, *operands: Any, routine: Routine, double: bool) -> Any:
    def callback(number: np.ndarray, *bits: np.ndarray) -> tuple[np.ndarray]:
        arrays = (part.view(np.float64)[..., 0] if double else part.view(np.float32) for part in bits)
        result = routine.on_host(number, *arrays)
        return ((result[..., None] if double else result).view(np.uint32),)

    shapes = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, callback, None, list(operands), *shapes, has_side_effect=False, returns_token=False
    )[0]


@in_full_precision
def _jvp(primals: Sequence[Array], tangents: Sequence[Any], routine: Routine) -> tuple[Array, Array]:
    result = _call.bind(*primals, routine=routine)
    moves = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents[1:]]
    return result, routine.tangent(Handle(primals[0]), primals[1:], result, moves)


def _transpose(cotangent: Any, *operands: Any, routine: Routine) -> list[Any]:
    result = _call.bind(*operands[:-1], ad.instantiate_zeros(cotangent), routine=routine.transposed)
    return [*(None for _ in operands[:-1]), result]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], routine: Routine) -> tuple[Array, int]:
    def one(own: list[Array | None]) -> Array:
        parts = (shared if part is None else part for part, shared in zip(own, operands, strict=True))
        return _call.bind(*parts, routine=routine)

    pairs = zip(operands, axes, strict=True)
    return jax.lax.map(
        one, [None if axis is None else jnp.moveaxis(part, axis, 0) for part, axis in pairs]
    ), 0


mlir.register_lowering(_call, mlir.lower_fun(_as_bits, multiple_results=False), cacheable=False)
mlir.register_lowering(_call_with_bits, _lower, cacheable=False)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
