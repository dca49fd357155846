"""One function at one signature, on its way to machine code: from the cache, or from the compiler."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
from jax.stages import Compiled as Executable
from jax.stages import Lowered

from nestedjax.runtime import cache, executables, keys
from nestedjax.runtime.background import Job
from nestedjax.runtime.executables import Tier
from nestedjax.runtime.waiting import waiting

COMPILING = "Compiling, once for each kind of model"


class Program:
    """A program that is made once, however many threads ask for it.

    Args:
        lower: Traces and lowers it.
        tier: How hard to compile.
        key: Its key in the cache, or None if it must not be stored.
    """

    def __init__(self, lower: Callable[[], Lowered], tier: Tier, key: str | None) -> None:
        self._executable: Executable | None = None
        self._proven: Executable | None = None
        self._is_loaded = self._is_new = False
        self.key, self._lower, self._tier = key, lower, tier
        self._lock, self._was_sought = threading.RLock(), False
        self._thread: threading.Thread | None = None
        self._job: Job | None = None

    def __call__(self, *arrays: Any) -> Any:
        if self._proven is not None:
            return self._proven(*arrays)
        with waiting(COMPILING):
            executable = self.obtain()
        if self._is_loaded:
            try:  # XLA finds some faults of stored code only as it runs it.
                results = jax.block_until_ready(executable(*arrays))
                self._proven = executable
                return results
            except jax.errors.JaxRuntimeError:
                cache.drop(str(self.key))
                with waiting(COMPILING):
                    executable = self._compile(self._lower())
        self._proven = executable
        return executable(*arrays)

    def as_bytes(self) -> bytes | None:
        """Return the machine code for another process."""
        executable = self.obtain()
        return executables.to_bytes(executable) if self._is_new else cache.read(str(self.key))

    def obtain(self) -> Executable:
        """Return the machine code, and wait for it if need be."""
        with self._lock:
            if self._thread:
                self._thread.join()
            if self._job:
                self._adopt(self._job.close())
            return self._at_hand() or self._compile(self._lower())

    def start_thread(self) -> Any:
        """Trace now, compile in a thread, and return the shapes of the results."""

        def compile_quietly(lowered: Lowered) -> None:
            with suppress(Exception):  # `obtain` meets the error again, where it can be raised.
                self._compile(lowered)

        with self._lock:
            made = self._at_hand() or self._lower()
            if isinstance(made, Lowered) and self._thread is None:
                self._thread = threading.Thread(target=compile_quietly, args=[made])
                self._thread.start()
        return jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.shape, own.dtype), made.out_info)

    def poll(self, start_job: Callable[[], Job | None] | None) -> bool:
        """Tell whether the machine code is there. If not, have a job make it or, if none can, make it now."""
        with self._lock:
            if self._at_hand() is None and self._job is None and start_job:
                self._job = start_job()
                if self._job is None:
                    self.obtain()
            if self._job and self._job.is_done():
                self.obtain()
            return self._executable is not None

    def _at_hand(self) -> Executable | None:
        if self.key and not self._was_sought:
            self._adopt(cache.read(self.key))
            self._was_sought = True
        return self._executable

    def _adopt(self, content: bytes | None) -> None:
        self._job = None
        if content:
            self._executable = executables.from_bytes(content)
            self._is_loaded = self._executable is not None

    def _compile(self, lowered: Lowered) -> Executable:
        executable, self._is_new = executables.compile_at(lowered, self._tier)
        storable = self._is_new and self.key and cache.usable_folder() and keys.is_source_unchanged()
        if storable and (content := executables.to_bytes(executable)):
            cache.write(str(self.key), content)
        self._executable, self._is_loaded = executable, False
        return executable
