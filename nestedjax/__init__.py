"""Linear models with nested errors (variance components), on JAX.

The names in `__all__` are the public interface. Each loads on first use, so that the command line can
answer `--help` without waiting for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nestedjax.errors import InputError, NestedjaxWarning

if TYPE_CHECKING:
    from nestedjax.analysis.allocation import design_information, optimal_design
    from nestedjax.analysis.comparison import compare
    from nestedjax.analysis.estimation.intra_block import intra_block
    from nestedjax.analysis.estimation.moments import asymptotic_covariance, cramer_rao_bound, exact_moments
    from nestedjax.analysis.estimation.paths import iteration_path
    from nestedjax.analysis.estimation.transformation import fuller_battese
    from nestedjax.analysis.exact.lack_of_fit import lack_of_fit
    from nestedjax.analysis.parameters import Estimate, Params
    from nestedjax.analysis.power.designs import negative_probability, power
    from nestedjax.analysis.power.planning import plan
    from nestedjax.design.layout import layout
    from nestedjax.design.options import ReadOptions
    from nestedjax.design.relationship import pedigree, restricted_interaction
    from nestedjax.examples import example
    from nestedjax.fitting import Fit, Fits, fit
    from nestedjax.inference import distributions
    from nestedjax.model import Model
    from nestedjax.simulation.running import monte_carlo
    from nestedjax.simulation.scenarios import Scenario
    from nestedjax.simulation.study import Study

__version__ = "0.1.0"

_HOMES = {
    "design_information": "analysis.allocation",
    "optimal_design": "analysis.allocation",
    "compare": "analysis.comparison",
    "intra_block": "analysis.estimation.intra_block",
    "asymptotic_covariance": "analysis.estimation.moments",
    "cramer_rao_bound": "analysis.estimation.moments",
    "exact_moments": "analysis.estimation.moments",
    "iteration_path": "analysis.estimation.paths",
    "fuller_battese": "analysis.estimation.transformation",
    "lack_of_fit": "analysis.exact.lack_of_fit",
    "Estimate": "analysis.parameters",
    "Params": "analysis.parameters",
    "power": "analysis.power.designs",
    "negative_probability": "analysis.power.designs",
    "plan": "analysis.power.planning",
    "layout": "design.layout",
    "ReadOptions": "design.options",
    "pedigree": "design.relationship",
    "restricted_interaction": "design.relationship",
    "example": "examples",
    "Fit": "fitting",
    "Fits": "fitting",
    "fit": "fitting",
    "Model": "model",
    "monte_carlo": "simulation.running",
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
        return import_module("nestedjax.inference.distributions")
    if name not in _HOMES:
        raise AttributeError(f"module 'nestedjax' has no attribute '{name}'")
    return getattr(import_module(f"nestedjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
