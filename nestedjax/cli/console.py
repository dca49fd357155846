"""Results go to standard output; progress, warnings and errors to standard error."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

from nestedjax.report.output import to_json
from nestedjax.report.table import visible

_COLOURS = {"error": "\x1b[1;31m", "warning": "\x1b[1;33m"}


def show(result: Any, *, json: bool = False) -> None:
    """Print a result as text, or its `to_dict()` as strict JSON."""
    print(to_json(result.to_dict()) if json else result)


def tell(message: str, *, kind: Literal["error", "warning"] | None = None) -> None:
    """Write a message to standard error."""
    label = f"{kind}: " if kind else ""
    if kind and sys.stderr.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb":
        label = f"{_COLOURS[kind]}{label}\x1b[0m"
    print(label + "\n".join(map(visible, message.split("\n"))), file=sys.stderr)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar if standard error is a terminal. Yields `update(done, total)`."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
