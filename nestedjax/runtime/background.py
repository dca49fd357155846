"""Compiling a program in another process, while this one goes on with a slower one.

A thread would not do. One that is inside XLA cannot be stopped, so Python's exit would have to wait for it,
or crash with it.
"""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
from typing import Any

import jax

from nestedjax.runtime import keys

# The child takes the parent's path before it imports anything, so that it runs the same code.
_CHILD = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from nestedjax.runtime.background import serve; serve()"
)


class Job:
    """A call of a module's function, which gives bytes, in a new process with this thread's JAX settings."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._answer = tempfile.TemporaryFile()  # noqa: SIM115
        with tempfile.TemporaryFile() as request:
            for part in (sys.path, keys.settings(), (function, arguments)):
                pickle.dump(part, request)
            request.seek(0)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD],
                stdin=request,
                stdout=self._answer,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"},
            )
        self._owner = os.getpid()
        atexit.register(self.close)

    def is_done(self) -> bool:
        """Tell whether the process has ended."""
        return self._process.poll() is not None

    def close(self) -> bytes:
        """End the process, and return its answer, which is empty unless it had succeeded."""
        atexit.unregister(self.close)
        if os.getpid() != self._owner:  # A fork.
            return b""
        self._process.kill()
        with self._answer as answer:
            succeeded = self._process.wait() == 0
            answer.seek(0)
            return answer.read() if succeeded else b""


def serve() -> None:
    """Be the other process."""
    wanted = pickle.load(sys.stdin.buffer)
    for name, value in keys.settings().items():
        if wanted.get(name, value) != value:
            jax.config.update(name, wanted[name])
    with open(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # Nothing that prints may spoil the answer.
        function, arguments = pickle.load(sys.stdin.buffer)
        answer.write(function(*arguments))
