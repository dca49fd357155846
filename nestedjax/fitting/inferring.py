"""Running procedures on one fit, so that they share its refits, its curvature and its replicates."""

import math
import warnings
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.fitting.result import FitResult
from nestedjax.inference.bootstrap import BootstrapInterval, Resampler
from nestedjax.inference.uncertainty import Curvature, FromCurvature, Uncertainty
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods import procedures
from nestedjax.methods.batch import chunk_size
from nestedjax.methods.catalogue import bind
from nestedjax.runtime.chunks import map_chunks
from nestedjax.runtime.compiling import quick_jit


@quick_jit
def _apply(procedure: Any, problem: Problem, response: Response, solution: Solution) -> Any:
    return procedure(problem, response, solution)


@quick_jit
def _resample(resampler: Resampler, problem: Problem, truth: Solution, indices: Array) -> Solution:
    return jax.vmap(lambda index: resampler(problem, truth, index))(indices)


class Inferring(FitResult):
    """A fit that can run what `methods.procedures` binds."""

    @cached_property
    def _remembered(self) -> dict[Any, Any]:
        return {}

    @property
    def _n_parameters(self) -> int:
        return len(self.coef) + len(self.variances) + len(self.covariances)

    @property
    def _criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        count, deviance = self._n_parameters, -2 * self.loglik
        return deviance + 2 * count, deviance + math.log(self.n_obs) * count

    def _maximum(self, reml: bool) -> "Inferring":
        """Return the ML or the REML fit of these data, which may be this one."""
        if procedures.maximises(self._estimator, reml):
            return self
        method = "reml" if reml else "ml"
        if method not in self._remembered:
            self._remembered[method] = Inferring(self._design, self._y, method, {})
            if not self._remembered[method].converged:
                message = f"The refit by {method} did not converge, so tests and intervals may be wrong."
                warnings.warn(f"{message} Simplify the random terms.", NestedjaxWarning, stacklevel=2)
        return self._remembered[method]

    def _run(self, procedure: Any) -> Any:
        """Return a procedure's result, in NumPy and float64."""
        if isinstance(procedure, procedures.Refitted):
            return self._maximum(procedure.reml)._run(procedure.procedure)
        if isinstance(procedure, BootstrapInterval):
            return procedure.conclude(self._replicates(procedure.replicates, int(procedure.resampler.seed)))
        if not isinstance(procedure, FromCurvature):
            return self._compute(procedure)
        # Whatever the method, a fit's own solution has one meter.
        if "curvature" not in self._remembered:
            self._remembered["curvature"] = self._compute(procedure.meter)
        with np.errstate(invalid="ignore", divide="ignore"):
            return procedure.conclude(self._remembered["curvature"])

    def _compute(self, procedure: Any) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(_apply(procedure, self._problem, self._response, self._solution))

    def _curvature(self, method: str) -> Curvature:
        """Return the curvature that a method of `procedures.local` stands on."""
        return self._run(procedures.local(lambda curvature: curvature, self._estimator, method))

    def _uncertainty(self, method: str) -> Uncertainty:
        """Return what `inference.contrasts` needs for a method."""
        if method not in procedures.LOCAL_METHODS:
            raise InputError(
                f"Unknown method {method!r}. Choose one of: {', '.join(procedures.LOCAL_METHODS)}."
            )
        return Uncertainty.of(self._curvature(method), method)

    def _replicates(self, count: int, seed: int) -> Solution:
        """Return the refits of a parametric bootstrap. The last are kept, for the next interval."""
        if self._remembered.get("bootstrap", (None, None))[0] != (count, seed):
            design, size = self._design, chunk_size(self._design, count)
            run = _resample.for_work(count * (design.cost + design.compressed.flat_x.shape[1]))
            with jax.enable_x64(True):
                resampler = procedures.resampler(
                    design, bind(design, self.method, **self._options), seed, False
                )
                arguments = jax.device_put((resampler, design.problem(), self._solution))
                draws = map_chunks(lambda start: run(*arguments, start + np.arange(size)), count, size)
            if failed := np.count_nonzero(~draws.converged):
                message = (
                    f"{failed:,} of {count:,} bootstrap refits did not converge. Intervals leave them out."
                )
                warnings.warn(message, NestedjaxWarning, stacklevel=2)
            self._remembered["bootstrap"] = (count, seed), draws
        return self._remembered["bootstrap"][1]
