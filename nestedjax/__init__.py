"""Linear models with nested errors (variance components), on JAX.

`__init__.pyi` lists the public interface. Each name loads on first use, so that the command line can answer
`--help` without waiting for JAX.
"""

import gc
import re
from importlib import import_module
from pkgutil import get_data
from typing import Any

__version__ = "0.1.0"

_STUB = (get_data(__name__, "__init__.pyi") or b"").decode()
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import \(?\s*(\w+)", _STUB, re.MULTILINE)}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nestedjax' has no attribute '{name}'")
    if _HOMES[name] == __name__:
        return import_module(f"{__name__}.{name}")
    collecting = gc.isenabled()
    gc.disable()  # Importing makes many objects and no garbage, and each collection walks through them all.
    try:
        return getattr(import_module(_HOMES[name]), name)
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
