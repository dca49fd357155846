"""Linear models with nested errors (variance components), on JAX.

The names in `__all__` are the public interface. Each loads on first use, so that the command line can
answer `--help` without waiting for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nestedjax.errors import InputError, NestedjaxWarning

if TYPE_CHECKING:
    from nestedjax import distributions
    from nestedjax.data.layout import layout
    from nestedjax.data.options import ReadOptions
    from nestedjax.data.relationship import pedigree, restricted_interaction
    from nestedjax.design.parameters import Estimate, Params
    from nestedjax.examples import example
    from nestedjax.fitting.comparison import compare
    from nestedjax.fitting.fit import Fit, Fits, fit
    from nestedjax.fitting.lack_of_fit import lack_of_fit
    from nestedjax.model.model import Model
    from nestedjax.planning.allocation import design_information, optimal_design
    from nestedjax.planning.power import negative_probability, power
    from nestedjax.planning.sample_size import plan
    from nestedjax.simulation.monte_carlo import monte_carlo
    from nestedjax.simulation.scenarios import Scenario
    from nestedjax.simulation.study import Study
    from nestedjax.theory.intra_block import intra_block
    from nestedjax.theory.moments import asymptotic_covariance, cramer_rao_bound, exact_moments
    from nestedjax.theory.paths import iteration_path
    from nestedjax.theory.transformation import fuller_battese

__version__ = "0.1.0"

_HOMES = {
    "design_information": "planning.allocation",
    "optimal_design": "planning.allocation",
    "compare": "fitting.comparison",
    "intra_block": "theory.intra_block",
    "asymptotic_covariance": "theory.moments",
    "cramer_rao_bound": "theory.moments",
    "exact_moments": "theory.moments",
    "iteration_path": "theory.paths",
    "fuller_battese": "theory.transformation",
    "lack_of_fit": "fitting.lack_of_fit",
    "Estimate": "design.parameters",
    "Params": "design.parameters",
    "power": "planning.power",
    "negative_probability": "planning.power",
    "plan": "planning.sample_size",
    "layout": "data.layout",
    "ReadOptions": "data.options",
    "pedigree": "data.relationship",
    "restricted_interaction": "data.relationship",
    "example": "examples",
    "Fit": "fitting.fit",
    "Fits": "fitting.fit",
    "fit": "fitting.fit",
    "Model": "model.model",
    "monte_carlo": "simulation.monte_carlo",
    "Scenario": "simulation.scenarios",
    "Study": "simulation.study",
}

__all__ = [
    "Estimate",
    "Fit",
    "Fits",
    "InputError",
    "Model",
    "NestedjaxWarning",
    "Params",
    "ReadOptions",
    "Scenario",
    "Study",
    "asymptotic_covariance",
    "compare",
    "cramer_rao_bound",
    "design_information",
    "distributions",
    "exact_moments",
    "example",
    "fit",
    "fuller_battese",
    "intra_block",
    "iteration_path",
    "lack_of_fit",
    "layout",
    "monte_carlo",
    "negative_probability",
    "optimal_design",
    "pedigree",
    "plan",
    "power",
    "restricted_interaction",
]


def __getattr__(name: str) -> Any:
    if name == "distributions":
        return import_module("nestedjax.distributions")
    if name not in _HOMES:
        raise AttributeError(f"module 'nestedjax' has no attribute '{name}'")
    return getattr(import_module(f"nestedjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
