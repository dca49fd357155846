"""Running procedures on one fit, so that they share its refits, its curvature and its replicates."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import Array

from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.inference.bootstrap import BootstrapInterval, Resampler
from nestedjax.inference.sandwich import (
    Clustering,
    ClusterRobust,
    RobustContrasts,
    RobustVariance,
    robust_spread,
)
from nestedjax.inference.uncertainty import Curvature, CurvatureMeter, FromCurvature, Uncertainty
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods import procedures
from nestedjax.methods.batch import chunk_size
from nestedjax.methods.catalogue import bind
from nestedjax.methods.procedure_catalogue import LOCAL_METHODS
from nestedjax.methods.programs import measure
from nestedjax.methods.watching import watched
from nestedjax.runtime.chunks import map_chunks
from nestedjax.runtime.compiling import on_device, quick_jit

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit


_Value = TypeVar("_Value")


@quick_jit
def _apply(procedure: Any, problem: Problem, response: Response, solution: Solution) -> Any:
    return procedure(problem, response, solution)


@quick_jit
def _resample(resampler: Resampler, problem: Problem, truth: Solution, indices: Array) -> Solution:
    return jax.vmap(lambda index: resampler(problem, truth, index))(indices)


def remembered(fit: Fit, key: str, compute: Callable[[], _Value]) -> _Value:
    """Compute something once for a fit."""
    if key not in fit._remembered:
        fit._remembered[key] = compute()
    return fit._remembered[key]


def maximum(fit: Fit, reml: bool) -> Fit:
    """Return the ML or the REML fit of these data, which may be this one."""
    method = "reml" if reml else "ml"

    def refit() -> Fit:
        best = type(fit)(fit._design, fit._y, method, {})
        if not best.converged:
            message = f"The refit by {method} did not converge, so tests and intervals may be wrong."
            warnings.warn(f"{message} Simplify the random terms.", NestedjaxWarning, stacklevel=2)
        return best

    return fit if procedures.maximises(fit._estimator, reml) else remembered(fit, method, refit)


def run(fit: Fit, procedure: Any) -> Any:
    """Return the result of what `methods.procedures` binds. Its last, small steps run in NumPy."""
    with np.errstate(invalid="ignore", divide="ignore"):
        match procedure:
            case procedures.Refitted():
                return run(maximum(fit, procedure.reml), procedure.procedure)
            case BootstrapInterval():
                return procedure.conclude(
                    replicates(fit, procedure.replicates, int(procedure.resampler.seed))
                )
            case FromCurvature():
                return procedure.conclude(_measured(fit, procedure.meter))
            case RobustContrasts():
                return procedure.conclude(cluster_robust(fit, procedure.clustering))
            case RobustVariance():
                own = _measured(fit, procedure.meter)
                spread = robust_spread(procedure.clustering, fit._y, fit._solution, own.expected, True)
                return procedure.conclude(own, spread)
    return _compute(fit, procedure)


def cluster_robust(fit: Fit, clustering: Clustering) -> ClusterRobust:
    """Return the CR2 covariance. That on the default clusters is kept, for the next test."""
    compute = partial(ClusterRobust.of, clustering, fit._design.compressed.basis, fit._y, fit._solution)
    return remembered(fit, "cr2", compute) if clustering.is_default else compute()


def _measured(fit: Fit, meter: CurvatureMeter) -> Curvature:
    """Whatever the method, a fit's own solution has one meter."""
    with jax.enable_x64(True):
        return remembered(
            fit, "curvature", partial(measure, fit._design, meter, fit._response, fit._solution)
        )


def _compute(fit: Fit, procedure: Any) -> Any:
    with jax.enable_x64(True):
        return watched(
            fit._problem, "Computing", partial(_apply, procedure, fit._problem, fit._response, fit._solution)
        )


def curvature(fit: Fit, method: str) -> Curvature:
    """Return the curvature that a method of `procedures.local` stands on."""
    return run(fit, procedures.local(lambda curvature: curvature, fit._estimator, method))


def uncertainty(fit: Fit, method: str) -> Uncertainty:
    """Return what `inference.contrasts` needs for a method."""
    if method not in LOCAL_METHODS:
        raise InputError(f"Unknown method {method!r}. Choose one of: {', '.join(LOCAL_METHODS)}.")
    return Uncertainty.of(curvature(fit, method), method)


def replicates(fit: Fit, count: int, seed: int) -> Solution:
    """Return the refits of a parametric bootstrap. The last are kept, for the next interval."""
    if fit._remembered.get("bootstrap", (None, None))[0] != (count, seed):
        design, size = fit._design, chunk_size(fit._design, count)
        program = _resample.for_work(count * (design.cost + design.compressed.flat_x.shape[1]))
        with jax.enable_x64(True):
            resampler = procedures.resampler(design, bind(design, fit.method, **fit._options), seed, False)
            arguments = on_device((resampler, design.problem(), fit._solution))
            draws = map_chunks(lambda start: program(*arguments, start + np.arange(size)), count, size)
        if failed := np.count_nonzero(~draws.converged):
            message = f"{failed:,} of {count:,} bootstrap refits did not converge. Intervals leave them out."
            warnings.warn(message, NestedjaxWarning, stacklevel=2)
        fit._remembered["bootstrap"] = (count, seed), draws
    return fit._remembered["bootstrap"][1]
