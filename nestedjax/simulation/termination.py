"""Ending a study in good order on SIGTERM, which is how a scheduler takes its machines back."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from nestedjax.simulation import hosts

_SIGACTION_BYTES = 512  # More than any system's struct.


class Terminated(SystemExit):
    """Ends the process with the status that SIGTERM would have given it."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextmanager
def heeding_sigterm() -> Iterator[Callable[[], None]]:
    """Turn SIGTERM into `Terminated`, unless the user has a handler for it. A second one kills.

    Several processes must stop at the same point, so they raise it only in the function that is yielded,
    which all call in step. A signal to any one stops them all.
    """
    received = []

    def note(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if jax.process_count() == 1:
            raise Terminated
        received.append(True)

    def stop_if_told() -> None:
        if hosts.gather(np.array([bool(received)])).any():
            raise Terminated

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL or sys.platform == "win32":
        yield stop_if_told
        return
    # `jax.distributed` sets a handler from C++. Python knows nothing of it, and so could not put it back.
    sigaction, before = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(_SIGACTION_BYTES)
    sigaction(int(signal.SIGTERM), None, before)
    signal.signal(signal.SIGTERM, note)
    try:
        yield stop_if_told
        stop_if_told()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        sigaction(int(signal.SIGTERM), before, None)
