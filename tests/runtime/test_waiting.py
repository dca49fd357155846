import io
import threading

import pytest

from nestedjax.runtime import waiting as module
from nestedjax.runtime.waiting import shown_by, waiting


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def flush(self):
        self.written.set()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(module, "_STATUS", module._Status())
    monkeypatch.setattr(module, "PATIENCE", 0.02)
    monkeypatch.setattr(module, "_TICK", 0.01)


def test_a_terminal_shows_the_innermost_wait_and_is_left_clean(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Stream(True))
    with module._STATUS._lock:
        outer, inner = waiting("Fitting"), waiting("Compiling")
        outer.__enter__()
        inner.__enter__()("Compiling again")
    assert stream.written.wait(60)
    for block in (inner, outer):
        block.__exit__(None, None, None)
    lines = [line for line in stream.getvalue().split("\r") if line]
    assert lines[0].startswith("Compiling again (")
    assert lines[-1] == " " * len(lines[-2].rstrip())


@pytest.mark.parametrize(("is_terminal", "patience"), [(False, 0), (True, 1e6)])
def test_a_pipe_and_a_short_wait_show_nothing(monkeypatch, is_terminal, patience):
    monkeypatch.setattr("sys.stderr", stream := Stream(is_terminal))
    monkeypatch.setattr(module, "PATIENCE", patience)
    with waiting("Fitting"):
        assert not stream.written.wait(0.1)
    assert not stream.getvalue()


def test_a_progress_bar_takes_the_descriptions():
    seen, arrived = [], threading.Event()
    with shown_by(lambda text: (seen.append(text), arrived.set())), waiting("Compiling"):
        assert arrived.wait(60)
    assert seen[0].startswith("Compiling") and seen[-1] == ""
