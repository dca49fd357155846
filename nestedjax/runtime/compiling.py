"""Our `jax.jit`: it compiles as hard as the work repays, and keeps its programs from process to process.

A program is looked up by the *signature* of its call, before anything is traced: first in memory, then in
the cache on disk. It is stored only if our source alone says what it does. So its function must be made as
one of our modules is imported, and its static arguments must be plain values.
"""

import inspect
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial, update_wrapper
from importlib import import_module
from itertools import count
from typing import Any, NamedTuple
from weakref import WeakSet

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

from nestedjax.runtime import executables, internals, keys
from nestedjax.runtime.background import Job
from nestedjax.runtime.executables import Tier
from nestedjax.runtime.lapack import guarded
from nestedjax.runtime.precision import in_full_precision
from nestedjax.runtime.process import FORK, MAPPINGS
from nestedjax.runtime.program import COMPILING, Program
from nestedjax.runtime.waiting import waiting

# From this many arithmetic operations, in one evaluation of all its likelihoods, a job repays tuned code.
_LONG_JOB = 3e7
_OPERATIONS = 75  # For each number in the arguments of a single call.

_ALL: "WeakSet[Compiled]" = WeakSet()


def repays_tuning(work: float) -> bool:
    """Tell whether a job of this many arithmetic operations is over sooner with optimised machine code."""
    return work > _LONG_JOB


@contextmanager
def on_host() -> Iterator[None]:
    """Run programs now and in float64, even while the user's function is being traced."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval() if is_traced(()) else nullcontext():
        yield


def is_traced(arguments: Any) -> bool:
    """Tell whether a JAX transformation is at work, on these arguments or round the caller."""
    leaves = jax.tree.leaves(arguments)
    return internals.is_transforming() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """An argument that is part of the program, as a pytree with no leaves."""

    value: Any


class _Signature(NamedTuple):
    """All of a call that its program depends on. An array is its shape, type, weakness and fixed place."""

    tier: Tier
    tree: PyTreeDef
    arrays: tuple[tuple[Any, ...], ...]
    context: Any


class Compiled:
    """Like `jax.jit`, but quick to compile unless the work repays optimised machine code.

    Under a transformation it is traced like any jitted function.

    Args:
        function: A pure function.
        batched: Whether it maps an estimator over many data sets, so that a plain call runs tuned code.
        static_argnums: As for `jax.jit`.
        static_argnames: Likewise.
        tuning: The tier of a batch's tuned code.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        batched: bool = False,
        static_argnums: int | Sequence[int] = (),
        static_argnames: str | Sequence[str] = (),
        tuning: Tier = "tuned",
    ) -> None:
        update_wrapper(self, function, updated=())
        self._tuning = tuning
        self._batched, self._static = batched, _static_places(function, static_argnums, static_argnames)
        self._jitted: Any = jax.jit(_flattened(function), static_argnums=0)
        self._programs: dict[_Signature, Program] = {}
        self._name: tuple[str, int] | None = None
        maker = sys._getframe(1)
        if maker.f_code.co_name == "<module>" and keys.is_ours(module := maker.f_globals.get("__name__", "")):
            # The count lives in the module, so that it starts anew if an interrupted import is tried again.
            self._name = module, next(maker.f_globals.setdefault("__programs__", count()))
        _ALL.add(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._run(None, *args, **kwargs)

    def at(self, tier: Tier) -> Callable[..., Any]:
        """Return the function as compiled at one tier."""
        return partial(self._run, tier)

    def for_work(self, work: float) -> Callable[..., Any]:
        """Return the function as compiled for a job whose calls take this many operations in all."""
        return self.at("tuned" if repays_tuning(work) else "quick")

    def start(self, *args: Any, **kwargs: Any) -> Any:
        """Compile in a thread for a call that is to come, and return the shapes of its results.

        The arguments may be shapes too, so the next program can be traced while this one compiles.
        """
        return self.start_at(None, *args, **kwargs)

    def start_at(self, tier: Tier | None, /, *args: Any, **kwargs: Any) -> Any:
        """Do as `start` does, for a call at one tier."""
        leaves, tree = self._flatten(args, kwargs)
        if _is_left_to_jax(leaves):
            return self._jitted.eval_shape(tree, *leaves)
        with waiting(COMPILING):
            return self._program(self._signature(tier, tree, leaves)).start_thread()

    def tuned(self, *args: Any, start: bool = False, **kwargs: Any) -> Callable[..., Any] | None:
        """Return the tuned function for arguments like these if it is at hand, in memory or on disk.

        With `start`, one that is not is compiled in the background, for a later call to return. Where that
        cannot be done, it is compiled now.
        """
        leaves, tree = self._flatten(args, kwargs)
        if _is_left_to_jax(leaves):
            return self.at(self._tuning)
        signature = self._signature(self._tuning, tree, leaves)
        with waiting(COMPILING):
            is_there = self._program(signature).poll(partial(self._job, signature) if start else None)
        return self.at(self._tuning) if is_there else None

    def holding(self, *args: Any, open_ended: int, **static: Any) -> Callable[..., Any]:
        """Return a function of the last `open_ended` arguments, which are arrays and given here as shapes.

        The program is looked up once, and not for each of many short calls.
        """
        leaves, tree = self._flatten(args, static)
        if _is_left_to_jax(leaves):
            return partial(self._jitted, tree, *leaves[:-open_ended])
        leaves = list(map(_in_present_precision, leaves))
        return partial(self._program(self._signature(None, tree, leaves)), *leaves[:-open_ended])

    def _run(self, tier: Tier | None, /, *args: Any, **kwargs: Any) -> Any:
        leaves, tree = self._flatten(args, kwargs)
        if _is_left_to_jax(leaves):
            return self._jitted(tree, *leaves)
        leaves = list(map(_in_present_precision, leaves))
        return self._program(self._signature(tier, tree, leaves))(*leaves)

    def _flatten(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[list[Any], PyTreeDef]:
        FORK.refuse()
        if self._static:
            args = tuple(_Static(value) if i in self._static else value for i, value in enumerate(args))
            kwargs = {
                name: _Static(value) if name in self._static else value for name, value in kwargs.items()
            }
        return jax.tree.flatten((args, kwargs))

    def _signature(self, tier: Tier | None, tree: PyTreeDef, leaves: list[Any]) -> _Signature:
        types = list(map(jax.typeof, leaves))
        if tier is None and self._batched:
            tier = self._tuning
        elif tier is None:
            tier = "lean" if repays_tuning(_OPERATIONS * sum(own.size for own in types)) else "plain"
        arrays = tuple(
            (
                own.shape,
                own.dtype,
                own.weak_type,
                leaf.sharding if getattr(leaf, "committed", False) else None,
            )
            for own, leaf in zip(types, leaves, strict=True)
        )
        return _Signature(tier, tree, arrays, internals.tracing_context())

    def _program(self, signature: _Signature) -> Program:
        if (program := self._programs.get(signature)) is None:
            MAPPINGS.make_room(forget_programs)
            program = Program(partial(self._lower, signature), signature.tier, self._key(signature))
            program = self._programs.setdefault(signature, program)
        return program

    def _key(self, signature: _Signature) -> str | None:
        if self._name is None or keys.SOURCE is None or not executables.can_store():
            return None
        arrays = [(shape, str(dtype), weak, place) for shape, dtype, weak, place in signature.arrays]
        context = re.sub(" at 0x[0-9a-fA-F]+", "", repr(signature.context))  # Its empty set of named axes.
        return keys.key_of(self._name, signature.tier, signature.tree, arrays, context)

    def _lower(self, signature: _Signature) -> Lowered:
        shapes = [
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=place)
            for shape, dtype, weak, place in signature.arrays
        ]
        traced = self._jitted.trace(signature.tree, *shapes)
        with internals.without_tracebacks():
            return traced.lower()

    def _job(self, signature: _Signature) -> Job | None:
        key = self._program(signature).key
        if key is None or jax.default_backend() != "cpu":
            return None
        try:
            return Job(_compile_for_parent, self._name, signature._replace(context=None), key)
        except Exception:  # The arguments may not pickle, and an embedded Python may have no interpreter.
            return None


quick_jit = Compiled
batch_jit = partial(Compiled, batched=True)


def forget_programs() -> None:
    """Drop the programs that are in memory."""
    for function in list(_ALL):
        function._programs.clear()
        function._jitted.clear_cache()


def _compile_for_parent(name: tuple[str, int], signature: _Signature, key: str) -> bytes:
    import_module(name[0])
    (function,) = (own for own in _ALL if own._name == name)
    program = function._program(signature._replace(context=internals.tracing_context()))
    return (program.key == key and program.as_bytes()) or b""


def on_device(tree: Any, place: Any = None) -> Any:
    """Do as `jax.device_put`, in the present precision even while another is in use for these arrays."""
    return jax.device_put(jax.tree.map(_in_present_precision, tree), place)


def _in_present_precision(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):  # JAX remembers an array's conversion, even from another precision.
        return np.asarray(leaf, canonicalize_dtype(leaf.dtype)).view()
    if isinstance(leaf, jax.Array) and leaf.dtype != (own := canonicalize_dtype(leaf.dtype, True)):
        return leaf.astype(own)  # type: ignore[arg-type]
    return leaf


def _is_left_to_jax(leaves: list[Any]) -> bool:
    config: Any = jax.config
    return is_traced(leaves) or config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


def _static_places(function: Any, numbers: int | Sequence[int], names: str | Sequence[str]) -> set[int | str]:
    """Return the static arguments by position and by name."""
    given: set[int | str] = {*([numbers] if isinstance(numbers, int) else numbers)}
    given.update([names] if isinstance(names, str) else names)
    pairs = enumerate(inspect.signature(function).parameters if given else ())
    return given.union(*(pair for pair in pairs if given.intersection(pair)))


def _flattened(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of the structure of a call and its leaves."""

    def plain(value: Any) -> Any:
        return value.value if isinstance(value, _Static) else value

    def call(tree: PyTreeDef, *leaves: Any) -> Any:
        args, kwargs = tree.unflatten(leaves)
        return function(*map(plain, args), **{name: plain(value) for name, value in kwargs.items()})

    @in_full_precision
    def flat(tree: PyTreeDef, *leaves: Any) -> Any:
        return guarded(partial(call, tree), *leaves)

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "program")
    return flat
