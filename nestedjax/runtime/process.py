"""Two limits of a process that runs JAX: it cannot be forked, and it has room for only so many programs."""

import gc
import itertools
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax

from nestedjax.runtime import internals

_FORKED_WITHOUT_EXEC = 0x40  # Among the flags that Linux keeps for a process.

# Counting the mappings can take as long as loading a program, so it is done for one in this many.
_BETWEEN_COUNTS = 6


class _Fork:
    """A fork copies none of JAX's threads, so the first program that it runs waits for them for ever."""

    def __init__(self) -> None:
        self._lost_threads = internals.has_started() and self._came_before_import()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._note)

    def refuse(self) -> None:
        """Raise an error in a process that would hang."""
        if self._lost_threads:
            raise RuntimeError(
                "This process was forked from one that had used JAX, and a fit in it would hang. Start the "
                'workers with "spawn": multiprocessing.get_context("spawn").Pool(), or ProcessPoolExecutor('
                'mp_context=multiprocessing.get_context("spawn")).'
            )

    def _note(self) -> None:
        self._lost_threads = internals.has_started()

    def _came_before_import(self) -> bool:
        with suppress(OSError):  # Not Linux.
            flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
            threads = (path.read_text() for path in Path("/proc/self/task").glob("*/comm"))
            return bool(flags & _FORKED_WITHOUT_EXEC) and not any(name.startswith("tf_") for name in threads)
        return False


class _Mappings:
    """Linux allows a process some 65,000 memory mappings, and a compiled program can take thousands.

    If every program were kept, fitting many kinds of model would end in a crash of the compiler.
    """

    def __init__(self) -> None:
        self._unavoidable, self._calls = 0, itertools.count()

    def make_room(self, forget: Callable[[], None]) -> None:
        """Once programs take half of the room, forget ours and, if that is too little, JAX's."""
        if next(self._calls) % _BETWEEN_COUNTS:
            return
        with suppress(OSError):  # Not Linux.
            for clear in (forget, jax.clear_caches):
                if self._used() <= (self._unavoidable + self._limit()) / 2:
                    return
                clear()
                gc.collect()
            self._unavoidable = self._used()

    def _used(self) -> int:
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    def _limit(self) -> int:
        return int(Path("/proc/sys/vm/max_map_count").read_text())


FORK, MAPPINGS = _Fork(), _Mappings()
