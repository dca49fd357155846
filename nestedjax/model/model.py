"""A design, analysed once, with pure functions of its parameters and its response."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nestedjax.data.options import ReadOptions
from nestedjax.design.design import Design
from nestedjax.design.parameters import Estimate, Params, coefficients, components, values
from nestedjax.design.replacements import column, is_reml, numbers, replacements, response
from nestedjax.design.structured import design_for
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.formula.frame import build_frame, explained
from nestedjax.methods import programs, pure
from nestedjax.methods.batch import solve_many
from nestedjax.methods.catalogue import bind, is_general
from nestedjax.model import effects, mean_function
from nestedjax.model.misspecification import misspecified_covariance
from nestedjax.runtime.compiling import is_traced

Given = ArrayLike | None
Slopes = Mapping[str, ArrayLike] | None


class Model:
    """A mixed model on a fixed design.

    Its methods, but for `estimate_many` and `sandwich`, are pure: `jit`, `vmap` and `grad` work on them.
    They compute in JAX's default precision, which is float32 unless `jax_enable_x64` is set.

    Args:
        formula: An lme4 formula, such as `y ~ x + (1 | a/b)`. The data need not hold the response.
        data: A path, a data frame, or a dict of columns.
        weights: A column of precision weights: a row's error variance is σₑ² over its weight.
        offset: A column that enters the mean with a coefficient of one.
        covariances: For a random term, the known covariance of its levels; for `residual`, that of the rows.
        read: How to read a file.
        residual: A structure of the errors to estimate, such as `ar1(time | subject)`. With it, the formula
            needs no random term.

    Attributes:
        y: The response in the data, or None. With `cbind()`, one row for each of `response_names`.
        response_names: The responses within `cbind()`; otherwise empty.
        n_obs: The number of rows that are used.
        coef_names: The order of `Params.coef`.
        variance_names: The order of `Params.variances`, with `residual` last.
        covariance_names: The order of `Params.covariances`.
        structure_names: The order of `Params.structure`: correlations, ranges, powers and loadings. A method
            that takes `variances` takes these as `structure`, and needs them if there are any.

    Examples:
        >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> model.n_obs, model.coef_names, model.variance_names
        (68, ['Intercept', 'x'], ['dialyzer', 'residual'])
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
        residual: str | None = None,
    ) -> None:
        frame = build_frame(
            formula, data, weights=weights, offset=offset, read=read, residual=residual, need_response=False
        )
        with explained(frame.context):
            self._adopt(design_for(frame, covariances, refitted=True))
        for note in self._design.notes:
            warnings.warn(note, NestedjaxWarning, stacklevel=2)

    @classmethod
    def _of(cls, design: Design) -> "Model":
        model = cls.__new__(cls)
        model._adopt(design)
        return model

    def _adopt(self, design: Design) -> None:
        self._design = design
        self.y = None if design.frame.y is None else design.frame.y.T
        self.response_names = list(design.frame.responses)
        self.n_obs = design.n
        self.coef_names = list(design.coef_names)
        self.variance_names = list(design.variance_names)
        self.covariance_names = list(design.covariance_names)
        self.structure_names = list(design.structure_names)

    def __repr__(self) -> str:
        return f"Model({self._design.frame.formula!r}, n_obs={self.n_obs}, groups={self._design.groups})"

    @property
    def x(self) -> np.ndarray:
        """The (n, p) matrix of the fixed effects, with a column for each of `coef_names`."""
        return self._design.frame.x[:, self._design.compressed.kept]

    @property
    def levels(self) -> dict[str, list[str]]:
        """For each random variance, the levels in the order of `sample_effects`."""
        return effects.effect_levels(self._design)

    @cached_property
    def blocks(self) -> mean_function.Blocks:
        """The independent sets of rows, for mini-batches of `residual_loglik`."""
        return mean_function.Blocks(self._design)

    def simulate(self, key: Array | int, params: Params) -> Array:
        """Draw a normal response of shape (n,), with rows in the data's order.

        Args:
            key: A JAX random key, or a whole number to seed one.
            params: The true coefficients and variances.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> model.simulate(0, nj.Params([-174.0, 4.41], [1800.0, 875.0])).shape
            (68,)
        """
        design, key = self._design, _key(key)
        truth = components(design, params.variances, params.covariances, params.structure)
        return programs.simulate(design.problem(), key, coefficients(design, params.coef), truth)

    def loglik(
        self, params: Params, y: ArrayLike, *, x: Given = None, z: Slopes = None, weights: Given = None
    ) -> Array:
        """Return the log-likelihood, with all its constants.

        Args:
            params: Where to evaluate it.
            y: A response, of shape (n,).
            x: As for `estimate`.
            z: As for `estimate`.
            weights: As for `estimate`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> round(float(model.loglik(nj.Params([-174.0, 4.41], [1800.0, 875.0]), model.y)), 1)
            -344.7
        """
        design, rows = self._design, replacements(self._design, x, z, weights)
        at = components(design, params.variances, params.covariances, params.structure)
        coef = coefficients(design, params.coef) if rows.x is None else numbers("coef", params.coef)
        if rows.x is not None and coef.shape != (len(rows.x),):
            raise InputError(f"coef must hold one number for each column of x. Its shape is {coef.shape}.")
        return programs.loglik(rows, response(self._design, y), coef, at)

    def restricted_loglik(
        self,
        variances: ArrayLike,
        y: ArrayLike,
        *,
        covariances: Given = None,
        structure: Given = None,
        x: Given = None,
        z: Slopes = None,
        weights: Given = None,
    ) -> Array:
        """Return the REML log-likelihood (Patterson and Thompson 1971), with lme4's constants.

        Args:
            variances: In the order of `variance_names`.
            y: A response, of shape (n,).
            covariances: Those of correlated terms.
            structure: In the order of `structure_names`.
            x: As for `estimate`.
            z: As for `estimate`.
            weights: As for `estimate`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> round(float(model.restricted_loglik([1800.0, 875.0], model.y)), 1)
            -343.9
        """
        at = components(self._design, variances, covariances, structure)
        return programs.marginal_loglik(
            replacements(self._design, x, z, weights), response(self._design, y), at, reml=True
        )

    def residual_loglik(
        self,
        variances: ArrayLike,
        residuals: ArrayLike,
        *,
        covariances: Given = None,
        structure: Given = None,
    ) -> Array:
        """Return the log-likelihood of a response less any mean. The formula's fixed part plays no role.

        Args:
            variances: In the order of `variance_names`.
            residuals: The response less its mean, of shape (n,).
            covariances: Those of correlated terms.
            structure: In the order of `structure_names`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> residuals = model.y - model.x @ [-174.0, 4.41]
            >>> round(float(model.residual_loglik([1800.0, 875.0], residuals)), 1)
            -344.7
        """
        at = components(self._design, variances, covariances, structure)
        return programs.residual_loglik(
            self._design.problem(), column("residuals", residuals, self.n_obs), at
        )

    def mean_covariance(
        self,
        mean: Callable[[Any], Array],
        parameters: Any,
        variances: ArrayLike,
        *,
        covariances: Given = None,
        structure: Given = None,
    ) -> Array:
        """Return the large-sample covariance (JᵀV⁻¹J)⁻¹ of the parameters of any mean, with J by autodiff.

        Args:
            mean: Takes the parameters, and returns the mean of every row.
            parameters: A pytree. The matrix follows the order of `jax.flatten_util.ravel_pytree`.
            variances: In the order of `variance_names`.
            covariances: Those of correlated terms.
            structure: In the order of `structure_names`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> covariance = model.mean_covariance(lambda slope: slope * model.x[:, 1], 4.41, [1800.0, 875.0])
            >>> round(float(covariance[0, 0]) ** 0.5, 3)
            0.024
        """
        at = components(self._design, variances, covariances, structure)
        return mean_function.mean_covariance(self._design, mean, parameters, at)

    def distribution(
        self, mean: ArrayLike, variances: ArrayLike, *, covariances: Given = None, structure: Given = None
    ) -> Any:
        """Return the NumPyro distribution of the response, with the random effects integrated out.

        Args:
            mean: Of every row, or one number for all. It takes the place of the formula's fixed part.
            variances: In the order of `variance_names`.
            covariances: Those of correlated terms.
            structure: In the order of `structure_names`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> marginal = model.distribution(model.x @ [-174.0, 4.41], [1800.0, 875.0])
            >>> round(float(marginal.log_prob(model.y)), 1)
            -344.7
        """
        if find_spec("numpyro") is None:
            raise InputError(
                "The distribution needs NumPyro. Install the `numpyro` extra, or: pip install numpyro"
            )
        from nestedjax.model.bayes import Marginal

        loc = numbers("mean", mean)
        loc = column("mean", loc if loc.ndim else jnp.full(self.n_obs, loc), self.n_obs)
        return Marginal(
            self._design.problem(), loc, components(self._design, variances, covariances, structure)
        )

    def sample_effects(
        self,
        key: Array,
        variances: ArrayLike,
        residuals: ArrayLike,
        *,
        covariances: Given = None,
        structure: Given = None,
    ) -> dict[str, Array]:
        """Draw the random effects jointly, given the variances and the response less its mean.

        Args:
            key: A JAX random key, or a whole number to seed one.
            variances: In the order of `variance_names`.
            residuals: The response less its mean, of shape (n,).
            covariances: Those of correlated terms.
            structure: In the order of `structure_names`.

        Returns:
            Under the name of each random variance, one effect for each of its `levels`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> residuals = model.y - model.x @ [-174.0, 4.41]
            >>> model.sample_effects(0, [1800.0, 875.0], residuals)["dialyzer"].shape
            (17,)
        """
        at = components(self._design, variances, covariances, structure)
        return effects.sample_effects(self._design, _key(key), column("residuals", residuals, self.n_obs), at)

    def score(
        self,
        variances: ArrayLike,
        y: ArrayLike,
        method: str = "reml",
        *,
        covariances: Given = None,
        structure: Given = None,
    ) -> Array:
        """Return the gradient of the log-likelihood in the variances, the covariances and the structure.

        Args:
            variances: In the order of `variance_names`.
            y: A response, of shape (n,).
            method: `reml`, or `ml` with the coefficients at their best for these variances.
            covariances: Those of correlated terms.
            structure: In the order of `structure_names`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> [round(float(slope), 3) for slope in model.score([1000.0, 1000.0], model.y)]
            [0.004, -0.002]
        """
        at = components(self._design, variances, covariances, structure)
        gradient = programs.score(
            replacements(self._design), response(self._design, y), at, reml=is_reml(method)
        )
        given = values(self._design, variances, covariances, structure)
        return self._design.parameters.carry(given, gradient, jnp.diag(gradient))[0]

    def information(
        self,
        variances: ArrayLike,
        method: str = "reml",
        y: ArrayLike | None = None,
        *,
        average: bool = False,
        covariances: Given = None,
        structure: Given = None,
        x: Given = None,
        z: Slopes = None,
        weights: Given = None,
    ) -> Array:
        """Return the information matrix of the variances, the covariances and the structure.

        Args:
            variances: Where to evaluate it.
            method: `reml`, or `ml` with the coefficients profiled out.
            y: A response, for the observed information. Without one, the result is the expected one.
            average: Return the average information of `y` (Gilmour, Thompson and Cullis 1995).
            covariances: Those of correlated terms.
            structure: In the order of `structure_names`.
            x: As for `estimate`.
            z: As for `estimate`.
            weights: As for `estimate`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> model.information([1800.0, 875.0]).shape
            (2, 2)
        """
        if average and y is None:
            raise InputError("The average information depends on the response. Pass y= as well.")
        at, rows = (
            components(self._design, variances, covariances, structure),
            replacements(self._design, x, z, weights),
        )
        observed = None if y is None else response(self._design, y)
        matrix = programs.information(rows, observed, at, reml=is_reml(method), average=average)
        curved = self._design.is_structured and observed is not None and not average
        slope = -programs.score(rows, observed, at, reml=is_reml(method)) if curved else 0 * at
        given = values(self._design, variances, covariances, structure)
        return self._design.parameters.carry(given, slope, matrix)[1]

    def estimate(
        self,
        y: ArrayLike,
        method: str = "reml",
        *,
        x: Given = None,
        z: Slopes = None,
        weights: Given = None,
        **options: Any,
    ) -> Estimate:
        """Estimate the coefficients and the variances from one response.

        The result is differentiable in `y` and, for ML and REML, in `x`, `z` and `weights`.

        Args:
            y: Shape (n,).
            method: The estimator, as for `fit`.
            x: A matrix in the place of `model.x`, with any number of columns. If they are not independent,
                the estimate is NaN and `converged` is false.
            z: For a random slope, such as `x|a`, a column in the place of the data's.
            weights: Precision weights in the place of the model's. A zero deletes its row.
            **options: The method's own, as for `fit`: `optimizer=`, `prior=`, `truncate=`, `max_iterations=`,
                `invariant=`, `variances=`, `variance_method=` and `g=`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> [round(float(variance), -1) for variance in model.estimate(model.y).variances]
            [1800.0, 880.0]
        """
        estimator, rows = bind(self._design, method, **options), replacements(self._design, x, z, weights)
        if rows.is_changed and not is_general(method):
            raise InputError(
                f"Method '{method}' is prepared for the model's own covariates and weights. Pass x, z or "
                "weights with method 'reml' or 'ml', or build a new Model."
            )
        return Estimate.of(self._design, programs.estimate(rows, estimator, response(self._design, y)))

    def estimate_many(self, ys: ArrayLike, method: str = "reml", **options: Any) -> Estimate:
        """Estimate from each row of `ys`, as `vmap` of `estimate` would, in chunks and on all cores.

        The result holds NumPy arrays. A data set that cannot be fitted has `converged` false, and
        spoils no other.

        Args:
            ys: The responses, of shape (data sets, n).
            method: The estimator, as for `fit`.
            **options: As for `estimate`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> model.estimate_many([model.y, 2 * model.y], "henderson3").variances.round(-1).tolist()
            [[1800.0, 880.0], [7200.0, 3500.0]]
        """
        if is_traced(ys if isinstance(ys, Array) else None):
            return jax.vmap(lambda y: self.estimate(y, method, **options))(ys)
        rows = ys if isinstance(ys, Array) else np.asarray(ys)
        if rows.ndim != 2 or rows.shape[1] != self.n_obs or not len(rows) or rows.dtype.kind not in "fiub":
            raise InputError(
                f"ys must hold numbers, in shape (data sets, {self.n_obs}). Its shape is {rows.shape}."
            )
        solution = solve_many(self._design, lambda design: bind(design, method, **options), rows)
        return Estimate.of(self._design, solution)

    def interval(
        self,
        y: ArrayLike,
        name: Any,
        *,
        of: str | None = None,
        method: str | None = None,
        level: float = 0.95,
        estimator: str = "reml",
        **options: Any,
    ) -> tuple[Array, Array]:
        """Fit `y` by `estimator`, and return the two ends that `Fit.interval` would. A failure gives NaN.

        Args:
            y: A response, of shape (n,).
            name: A coefficient, a variance or a contrast, as for `Fit.interval`.
            of: Which quantity of that name, as for `Fit.interval`.
            method: The kind of interval, as for `Fit.interval`.
            level: The confidence level.
            estimator: The estimator of the variances, as `method` is for `fit`.
            **options: Those of `Fit.interval`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> low, high = model.interval(model.y, "x", method="wald", estimator="henderson3")
            >>> round(float(low), 2), round(float(high), 2)
            (4.35, 4.47)
        """
        return pure.interval(
            self._design,
            response(self._design, y),
            name,
            of=of,
            method=method,
            level=level,
            estimator=estimator,
            **options,
        )

    def test(
        self,
        y: ArrayLike,
        name: Any,
        *,
        of: str | None = None,
        method: str | None = None,
        null: Any = 0.0,
        estimator: str = "reml",
        **options: Any,
    ) -> Any:
        """Fit `y` by `estimator`, and return the `statistic`, `df` and `p` that `Fit.test` would.

        Args:
            y: A response, of shape (n,).
            name: A coefficient, a term, a variance or a contrast, as for `Fit.test`.
            of: Which quantity of that name, as for `Fit.test`.
            method: The kind of test, as for `Fit.test`.
            null: The value under the hypothesis.
            estimator: The estimator of the variances, as `method` is for `fit`.
            **options: Those of `Fit.test`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> outcome = model.test(model.y, "x", null=4.4, method="wald", estimator="henderson3")
            >>> round(float(outcome.p), 1)
            0.8
        """
        return pure.test(
            self._design,
            response(self._design, y),
            name,
            of=of,
            method=method,
            null=null,
            estimator=estimator,
            **options,
        )

    def sandwich(self, variances: Any, truth: Any, method: str = "reml") -> np.ndarray:
        """Return the sandwich covariance of the estimates at `variances`, for normal data with `truth`.

        Args:
            variances: Those of the fitted model; or a `Params`, which can hold covariances too.
            truth: Those that generate the data, likewise.
            method: `reml` or `ml`.

        Examples:
            >>> model = nj.Model("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> model.sandwich([1800.0, 875.0], [900.0, 875.0]).shape
            (2, 2)
        """
        return misspecified_covariance(self._design, variances, truth, is_reml(method))


def _key(given: Any) -> Array:
    """Return a random key, given one or a whole number."""
    kind, shape = getattr(given, "dtype", None), jnp.shape(given) if hasattr(given, "shape") else ()
    if kind is not None and jnp.issubdtype(kind, jax.dtypes.prng_key) and not shape:
        return given
    if kind == np.uint32 and len(shape) == 1:  # A key of the older kind.
        return given
    if type(given) is int or (kind is not None and jnp.issubdtype(kind, jnp.integer) and not shape):
        return jax.random.key(given)
    raise InputError(
        "key must be one random key, as jax.random.key(0) gives, or a whole number to seed one. For many "
        "keys, use jax.vmap."
    )
