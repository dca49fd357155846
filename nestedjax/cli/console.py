"""Results go to standard output; progress, warnings and errors to standard error."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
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


def waiting(description: str) -> AbstractContextManager[Any]:
    """Show a spinner during slow work, if standard error is a terminal."""
    if not sys.stderr.isatty():
        return nullcontext()
    from rich.console import Console

    return Console(stderr=True, markup=False).status(description)
