"""Results go to standard output; progress, warnings and errors to standard error."""

import io
import os
import sys
from typing import Any, Literal

from nestedjax.report.output import to_json
from nestedjax.report.table import visible

_COLOURS = {"error": "\x1b[1;31m", "warning": "\x1b[1;33m"}


def prepare_streams() -> None:
    """Keep labels whole in output that is redirected, and legible in any other encoding."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            redirected = not stream.isatty() and "PYTHONIOENCODING" not in os.environ
            stream.reconfigure(encoding="utf-8" if redirected else None, errors="backslashreplace")


def write(text: str, format: str) -> None:
    """Print a result. What other programs will read is UTF-8, whatever the environment asks for."""
    if format != "text" and isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(text, end="", flush=True)


def show(result: Any, *, json: bool = False) -> None:
    """Print a result as text, or its `to_dict()` as strict JSON."""
    print(to_json(result.to_dict()) if json else result)


def tell(message: str, *, kind: Literal["error", "warning"] | None = None) -> None:
    """Write a message to standard error."""
    label = f"{kind}: " if kind else ""
    if kind and sys.stderr.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb":
        label = f"{_COLOURS[kind]}{label}\x1b[0m"
    print(label + "\n".join(map(visible, message.split("\n"))), file=sys.stderr)
