"""Saying what a long wait is for, on a terminal or in a notebook. This module imports no JAX."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from shutil import get_terminal_size

# Shows a line in place of the last one. An empty one clears it.
Display = Callable[[str], None]

PATIENCE = 2.0  # Seconds.
_TICK = 0.25
# To the user, waits with less than this between them are one.
_PAUSE = 0.5


class _Status:
    """The open waits of all threads. The newest is shown, by a thread that lives as long as any is open."""

    def __init__(self) -> None:
        self.display: Display | None = None
        self._lock = threading.RLock()
        self._open: dict[object, str] = {}
        self._began = self._ended = -float("inf")
        self._shown_on: Display | None = None
        self._is_watched = False

    def begin(self, token: object, description: str, display: Display) -> None:
        with self._lock:
            if not self._open and time.monotonic() > self._ended + _PAUSE:
                self._began = time.monotonic()
            self._open[token] = description
            if not self._is_watched:
                self._is_watched = True
                threading.Thread(target=self._watch, args=(display,), daemon=True).start()

    def describe(self, token: object, description: str) -> None:
        with self._lock:
            if token in self._open:
                self._open[token] = description

    def end(self, token: object, began: float) -> None:
        with self._lock:
            del self._open[token]
            if time.monotonic() > began + _TICK / 5:  # A loop of quick fits is no wait.
                self._ended = time.monotonic()
            if not self._open and self._shown_on:
                self._shown_on("")
                self._shown_on = None

    def _watch(self, display: Display) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                if not self._open:
                    self._is_watched = False
                    return
                if (seconds := time.monotonic() - self._began) >= PATIENCE:
                    self._shown_on = self.display or display
                    self._shown_on(f"{next(reversed(self._open.values()))} ({seconds:.0f} s)")


_STATUS = _Status()


@contextmanager
def waiting(description: str) -> Iterator[Display]:
    """Show a description while the block runs, once the wait has passed two seconds.

    Blocks may nest, and the innermost is shown. Nothing is written to a file or a pipe. The block gets a
    function that changes the description, from any thread.
    """
    display = _STATUS.display or _display()
    if display is None:
        yield lambda description: None
        return
    token, began = object(), time.monotonic()
    _STATUS.begin(token, description, display)
    try:
        yield partial(_STATUS.describe, token)
    finally:
        _STATUS.end(token, began)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Hand the descriptions to a display that already holds the screen, such as a progress bar."""
    before, _STATUS.display = _STATUS.display, display
    try:
        yield
    finally:
        _STATUS.display = before


def in_notebook() -> bool:
    """Tell whether output goes to a Jupyter cell."""
    return type(sys.stderr).__module__.startswith("ipykernel.")


def _display() -> Display | None:
    if in_notebook():
        return _Cell()
    with suppress(AttributeError, ValueError):  # There may be no stream, or a closed one.
        return _Line() if sys.stderr.isatty() else None
    return None


class _Line:
    def __init__(self) -> None:
        self._width = 0

    def __call__(self, text: str) -> None:
        text = text[: get_terminal_size().columns - 1]
        with suppress(OSError, ValueError):
            print(f"\r{text:<{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(text)


class _Cell:
    def __init__(self) -> None:
        self._identifier: str | None = None

    def __call__(self, text: str) -> None:
        display = sys.modules["IPython.display"].display
        content = {"text/plain": text} if text else {"text/plain": "", "text/html": ""}
        is_new, identifier = self._identifier is None, self._identifier or f"nestedjax-{time.time_ns()}"
        display(content, raw=True, display_id=identifier, update=not is_new)
        self._identifier = identifier if text else None
