"""Linear models with nested errors (variance components), on JAX.

The names in `__all__` are the public interface. Each loads on first use, so that the command line can
answer `--help` without waiting for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nestedjax.errors import InputError, NestedjaxWarning

if TYPE_CHECKING:
    from nestedjax.analysis.parameters import Estimate, Params
    from nestedjax.fitting import Fit, fit
    from nestedjax.model import Model

__version__ = "0.1.0"

_HOMES = {
    "Estimate": "analysis.parameters",
    "Fit": "fitting",
    "Model": "model",
    "Params": "analysis.parameters",
    "ReadOptions": "design.options",
    "example": "examples",
    "fit": "fitting",
    "layout": "design.layout",
    "pedigree": "design.relationship",
    "restricted_interaction": "design.relationship",
}

__all__ = ["Estimate", "Fit", "InputError", "Model", "NestedjaxWarning", "Params", "fit"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nestedjax' has no attribute '{name}'")
    return getattr(import_module(f"nestedjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
