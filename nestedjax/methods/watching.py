"""Long work on the sparse equations: showing its progress, and stopping it at Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from nestedjax.likelihood.problem import Problem
from nestedjax.runtime.waiting import waiting

_T = TypeVar("_T")
_TICK = 0.2  # Seconds.


def watched(problem: Problem, description: str, compute: Callable[[], _T]) -> _T:
    """Return what `compute` gives, on the host.

    Python sees no interrupt while its main thread is in a compiled program. So for the sparse structure the
    work goes to another thread, and an interrupt ends it at its next factorisation.
    """
    structure: Any = problem.structure
    if not hasattr(structure, "equations"):
        return jax.device_get(compute())
    progress, x64 = structure.equations.owner.equations.progress, jax.config.read("jax_enable_x64")

    def work() -> _T:
        with jax.enable_x64(x64):  # The setting belongs to a thread.
            return jax.device_get(compute())

    before = progress.factorisations
    try:
        with waiting(description) as say, ThreadPoolExecutor(1) as pool:
            result = pool.submit(work)
            try:
                while not wait([result], _TICK).done:
                    say(f"{description}: {progress.factorisations - before} sparse factorisations so far")
            finally:
                progress.stopped = not result.done()
            return result.result()
    finally:
        progress.stopped = False
