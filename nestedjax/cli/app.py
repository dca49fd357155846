"""The `nestedjax` command. Nothing here, or at the top of a command's module, imports JAX."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

from nestedjax import __version__
from nestedjax.cli.console import prepare_streams, tell
from nestedjax.errors import InputError, NestedjaxWarning

# Each is the function of this name in the module of this name, and loads only when it is called.
_COMMANDS = {
    "demo": "Fit a built-in example, then compare ML and REML on its design.",
    "fit": "Fit a mixed model to a data file.",
    "simulate": "Compare estimators by simulation, on the design of a data file.",
    "study": "Run a grid of simulations from a TOML file.",
    "power": "Find the power of a design, or the smallest design that reaches a power.",
    "design": "Find the allocation of rows to groups that estimates best.",
    "bench": "Time refits on your own device, and check their answers.",
    "cache": "Show or clear the cache of compiled programs.",
}
_HELP = """Linear models with nested errors (variance components).

**Examples**

```
nestedjax demo
nestedjax fit data.csv "y ~ x + (1 | a/b)"
nestedjax fit data.xlsx "y ~ x + (x | a)" --report fit.html
nestedjax simulate data.csv "y ~ x + (1 | a)" --methods ml,reml
```

`nestedjax COMMAND --help` explains a command.
"""
_FAILED, _BAD_INPUT, _INTERRUPTED, _CLOSED_PIPE = 1, 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if arguments is None:  # The process is ours.
        arguments, sys.unraisablehook = sys.argv[1:], _exit_if_interrupted
        atexit.register(gc.freeze)  # Collecting JAX's objects one by one would only delay the exit.
    tokens = list(arguments)
    prepare_streams()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", NestedjaxWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            status = _run(tokens)
        sys.stdout.flush()
    except CycloptsError as error:
        tell(_explained(error, tokens), kind="error")
        return _BAD_INPUT
    except InputError as error:
        tell(str(error), kind="error")
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (OSError, MemoryError) as error:  # A full disk, say: the system's doing, and not the input's.
        tell(str(error) or "Out of memory.", kind="error")
        return _FAILED
    return status


def _run(tokens: list[str]) -> int:
    app = App(
        name="nestedjax",
        help=_HELP,
        version=__version__,
        help_format="markdown",
        default_parameter=Parameter(negative=()),
    )
    for order, (name, summary) in enumerate(_COMMANDS.items()):
        # Given a summary, cyclopts would show it in place of the command's own page.
        texts = {} if tokens[:1] == [name] else {"help": summary}
        app.command(f"nestedjax.cli.{name}:{name}", name=name, sort_key=order, **texts)
    command, bound, _ = app.parse_args(tokens, print_error=False, exit_on_error=False)
    return command(*bound.args, **bound.kwargs) or 0


def _explained(error: CycloptsError, tokens: list[str]) -> str:
    command = f" {tokens[0]}" if tokens and tokens[0] in _COMMANDS else ""
    message = str(error)
    if isinstance(error, UnusedCliTokensError):
        message = f"Too many arguments: {' '.join(error.unused_tokens or ())}."
        if any("~" in token for token in tokens):
            message += ' Put the whole formula in quotes, as in "y ~ x + (1 | a)".'
    return f"{message} See 'nestedjax{command} --help'."


def _exit_if_interrupted(unraisable: Any) -> None:
    """Heed a Ctrl-C that lands in a callback of JAX's, where Python would print it and go on."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        os._exit(_INTERRUPTED)
    sys.__unraisablehook__(unraisable)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(str(message), kind="warning")
