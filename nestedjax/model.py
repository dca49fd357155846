"""A design, analysed once, with pure functions of its parameters and its response."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nestedjax.analysis.batch import chunk_size, map_chunks
from nestedjax.analysis.compiling import is_traced, quick_jit
from nestedjax.analysis.methods import bind
from nestedjax.analysis.parameters import Estimate, Params, coefficients, components
from nestedjax.design.design import Design
from nestedjax.design.frame import build_frame
from nestedjax.design.options import ReadOptions
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.estimators.base import Estimator
from nestedjax.likelihood import criteria, draws, information
from nestedjax.likelihood.problem import Problem, Solution


class Model:
    """A mixed model on a fixed design.

    Its methods, but for `estimate_many`, are pure: `jit`, `vmap` and `grad` work on them. They compute
    in JAX's default precision, which is float32 unless `jax_enable_x64` is set.

    Args:
        formula: An lme4 formula, such as `y ~ x + (1 | a/b)`. The data need not hold the response.
        data: A path, a data frame, or a dict of columns.
        weights: A column of precision weights: a row's error variance is σₑ² over its weight.
        offset: A column that enters the mean with a coefficient of one.
        covariances: For a random term, the known covariance of its levels; for `residual`, that of the rows.
        read: How to read a file.

    Attributes:
        y: The response in the data, or None.
        n_obs: The number of rows that are used.
        coef_names: The order of `Params.coef`.
        variance_names: The order of `Params.variances`, with `residual` last.
        covariance_names: The order of `Params.covariances`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        offset: Any = None,
        covariances: Mapping[str, Any] | None = None,
        read: ReadOptions | None = None,
    ) -> None:
        frame = build_frame(formula, data, weights=weights, offset=offset, read=read, need_response=False)
        self._adopt(Design(frame, covariances))
        for note in self._design.notes:
            warnings.warn(note, NestedjaxWarning, stacklevel=2)

    @classmethod
    def _of(cls, design: Design) -> "Model":
        model = cls.__new__(cls)
        model._adopt(design)
        return model

    def _adopt(self, design: Design) -> None:
        self._design = design
        self.y = design.frame.y
        self.n_obs = design.n
        self.coef_names = list(design.coef_names)
        self.variance_names = list(design.variance_names)
        self.covariance_names = list(design.covariance_names)

    def __repr__(self) -> str:
        return f"Model({self._design.frame.formula!r}, n_obs={self.n_obs}, groups={self._design.groups})"

    def simulate(self, key: Array, params: Params) -> Array:
        """Draw a normal response of shape (n,), with rows in the data's order."""
        design = self._design
        truth = components(design, params.variances, params.covariances)
        return _simulate(design.problem(), key, coefficients(design, params.coef), truth)

    def loglik(self, params: Params, y: ArrayLike) -> Array:
        """Return the log-likelihood, with all its constants."""
        design = self._design
        at = components(design, params.variances, params.covariances)
        return _loglik(design.problem(), self._response(y), coefficients(design, params.coef), at)

    def restricted_loglik(
        self, variances: ArrayLike, y: ArrayLike, *, covariances: ArrayLike | None = None
    ) -> Array:
        """Return the REML log-likelihood (Patterson and Thompson 1971), with lme4's constants."""
        at = components(self._design, variances, covariances)
        return _marginal_loglik(self._design.problem(), self._response(y), at, reml=True)

    def score(
        self,
        variances: ArrayLike,
        y: ArrayLike,
        method: str = "reml",
        *,
        covariances: ArrayLike | None = None,
    ) -> Array:
        """Return the gradient of the log-likelihood in the variances, then the covariances.

        For `method="ml"`, the coefficients are at their best for these variances.
        """
        at = components(self._design, variances, covariances)
        gradient = _score(self._design.problem(), self._response(y), at, reml=_is_reml(method))
        return gradient @ self._design.from_user.astype(gradient.dtype)

    def information(
        self,
        variances: ArrayLike,
        method: str = "reml",
        y: ArrayLike | None = None,
        *,
        average: bool = False,
        covariances: ArrayLike | None = None,
    ) -> Array:
        """Return the information matrix of the variances, then the covariances.

        Args:
            variances: Where to evaluate it.
            method: `reml`, or `ml` with the coefficients profiled out.
            y: A response, for the observed information. Without one, the result is the expected one.
            average: Return the average information of `y` (Gilmour, Thompson and Cullis 1995).
            covariances: Those of correlated terms.
        """
        if average and y is None:
            raise InputError("The average information depends on the response. Pass y= as well.")
        at, response = (
            components(self._design, variances, covariances),
            None if y is None else self._response(y),
        )
        matrix = _information(self._design.problem(), response, at, reml=_is_reml(method), average=average)
        to_components = self._design.from_user.astype(matrix.dtype)
        return to_components.T @ matrix @ to_components

    def estimate(self, y: ArrayLike, method: str = "reml", **options: Any) -> Estimate:
        """Estimate the coefficients and the variances from one response.

        Args:
            y: Shape (n,).
            method: The estimator, as for `fit`.
            **options: The method's own, such as `prior=`, or for ML and REML an optax `optimizer=`.
        """
        estimator = bind(self._design, method, **options)
        return Estimate.of(self._design, _estimate(self._design.problem(), estimator, self._response(y)))

    def estimate_many(self, ys: ArrayLike, method: str = "reml", **options: Any) -> Estimate:
        """Estimate from each row of `ys`, as `vmap` of `estimate` would, in chunks and on all cores.

        The result holds NumPy arrays. A data set that cannot be fitted has `converged` false, and
        spoils no other.
        """
        if is_traced(ys if isinstance(ys, Array) else None):
            return jax.vmap(partial(self.estimate, method=method, **options))(ys)
        rows = ys if isinstance(ys, Array) else np.asarray(ys)
        if rows.ndim != 2 or rows.shape[1] != self.n_obs or not len(rows) or rows.dtype.kind not in "fiub":
            raise InputError(
                f"ys must hold numbers, in shape (data sets, {self.n_obs}). Its shape is {rows.shape}."
            )
        problem, estimator = jax.device_put((self._design.problem(), bind(self._design, method, **options)))
        size = chunk_size(self._design, len(rows))
        return Estimate.of(self._design, map_chunks(partial(_estimate_chunk, problem, estimator), rows, size))

    def _response(self, y: ArrayLike) -> Array:
        if y is None:
            raise InputError("There is no response. Pass y, or draw one with model.simulate.")
        response = jnp.asarray(y, dtype=float)
        if response.shape != (self.n_obs,):
            raise InputError(
                f"y must have shape ({self.n_obs},), one value for each row that the model uses, and has "
                f"{response.shape}. For many responses, use estimate_many or jax.vmap."
            )
        return response


def _is_reml(method: str) -> bool:
    if method not in ("ml", "reml"):
        raise InputError(f"'{method}' has no likelihood of its own. Choose method 'reml' or 'ml'.")
    return method == "reml"


_simulate = quick_jit(draws.draw_rows)


@quick_jit
def _loglik(problem: Problem, y: Array, coef: Array, at: Array) -> Array:
    return criteria.loglik(problem.sample(problem.reduce(y)), coef, at)


@partial(quick_jit, static_argnames="reml")
def _marginal_loglik(problem: Problem, y: Array, at: Array, reml: bool) -> Array:
    return criteria.marginal_loglik(problem.sample(problem.reduce(y)), at, reml)


_score = quick_jit(jax.grad(_marginal_loglik, argnums=2), static_argnames="reml")


@partial(quick_jit, static_argnames=("reml", "average"))
def _information(problem: Problem, y: Array | None, at: Array, reml: bool, average: bool) -> Array:
    if y is None:
        return information.expected_information(problem.blank(), at, reml)
    sample = problem.sample(problem.reduce(y))
    if average:
        return information.average_information(sample, at)
    return -information.loglik_expansion(sample, at, reml).hessian


@quick_jit
def _estimate(problem: Problem, estimator: Estimator, y: Array) -> Solution:
    return estimator(problem, problem.reduce(y))


@jax.jit
def _estimate_chunk(problem: Problem, estimator: Estimator, ys: Array) -> Solution:
    return jax.vmap(lambda y: estimator(problem, problem.reduce(y)))(ys.astype(float))
