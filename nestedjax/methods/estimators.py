"""Each method made ready for a design, or refused with the reason and a method that applies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from nestedjax.design import arguments
from nestedjax.design.arguments import per_design
from nestedjax.design.basis import ALIASING
from nestedjax.design.design import LINEAR_MODEL, Design
from nestedjax.errors import InputError
from nestedjax.estimators import fixed, iterations, quadratic
from nestedjax.estimators.base import Estimator, Restricted, Truncated
from nestedjax.estimators.chaubey import Chaubey, truncated_forms
from nestedjax.estimators.cubic import Cubic
from nestedjax.estimators.intraclass import Intraclass
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.estimators.squares import SumsOfSquares
from nestedjax.geometry import projections
from nestedjax.geometry.canonical import targets
from nestedjax.geometry.strata import covariance_patterns, strata
from nestedjax.methods.catalogue import ALL, INDEPENDENT, METHODS, ONE_INTERCEPT, ONE_VARIANCE, require_method
from nestedjax.runtime.compiling import quick_jit
from nestedjax.support import checks
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import quoted

# Least squares over variances ≥ 0 tries every set of zeros, which doubles with each variance.
_MOST_CONSTRAINED = 10


@dataclass(frozen=True)
class Request:
    """A method that is wanted for `design.problem(single=single)`."""

    design: Design
    method: str
    single: bool

    @property
    def reml(self) -> bool:
        """Whether the method is not one of maximum likelihood."""
        return METHODS[self.method].likelihood != "ml"

    def unsuited(self, reason: str, other: str | None = None) -> InputError:
        """Return the error that refuses the method."""
        other = other or ("reml" if self.reml else "ml")
        return InputError(f"Method '{self.method}' does not apply here: {reason}. Use method '{other}'.")

    def require_design(self) -> None:
        """Refuse a design that the catalogue does not list for the method."""
        design, (_, designs, _, likelihood) = self.design, METHODS[self.method]
        if design.is_structured and designs != ALL:
            raise self.unsuited(f"it needs {LINEAR_MODEL}")
        count, correlated = len(design.variance_names) - 1, [term for term in design.terms if term.width > 1]
        if designs in (ONE_VARIANCE, ONE_INTERCEPT) and count > 1:
            raise self.unsuited(f"it needs one variance besides the residual's, and there are {count}")
        weighted = design.covariances or design.frame.weights is not None
        if designs == ONE_INTERCEPT and (design.terms[0].z is not None or weighted):
            raise self.unsuited("it needs a random intercept, with no weights and no known covariances")
        if designs == INDEPENDENT and correlated:
            raise self.unsuited(
                f"it estimates variances alone, and the effects of '{correlated[0].source.group}' are "
                "correlated (|| in place of | would make them independent)",
                None if likelihood or self.method == "minque_nonnegative" else "minque",
            )


def build(design: Design, method: str, single: bool, options: dict[str, Any]) -> Estimator:
    """Return an estimator, given the names of a method and its options that `require_method` has passed."""
    own = {name: value for name, value in options.items() if name != "truncate"}
    request = Request(design, method, single)
    request.require_design()
    estimator = _BUILDERS[method](request, **own)
    return Truncated(estimator) if checks.flag("truncate", options.get("truncate", False)) else estimator


def _likelihood(request: Request, optimizer: Any = None) -> Estimator:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be one of optax's, such as optax.adam(0.05). It is {quoted(optimizer)}."
        )
    return MaximumLikelihood(request.reml, optimizer)


def _sums_of_squares(request: Request, fixed_first: bool) -> Estimator:
    for stratum in strata(request.design, fixed_first):
        if stratum.df == 0:
            adjusted = fixed_first or any(own.df == 0 for own in strata(request.design, True))
            raise request.unsuited(
                f"the other terms leave no degrees of freedom for the sum of squares of '{stratum.name}'",
                "minque" if adjusted else "henderson3",
            )
    return _equated(request.design, fixed_first, request.single)


@per_design
def _equated(design: Design, fixed_first: bool, single: bool) -> Estimator:
    compressed, pad, classical = design.compressed, design.padding(single), strata(design, False)
    spans, x = [stratum.before for stratum in classical], projections.fixed_columns(compressed)
    inverse = np.linalg.inv([stratum.expectations for stratum in strata(design, fixed_first)])
    inverse[-1, :-1] = 0
    # A stratum's sum of squares is what one set of terms leaves, less what the next one does.
    weights: Any = np.diff(inverse, prepend=0)
    if fixed_first:
        axes = [projections.principal_axes(span.residual(x), ALIASING)[1] for span in spans]
    else:
        axes = [stratum.fixed for stratum in classical]
    axis_weights: Any = -np.repeat(weights if fixed_first else inverse, [len(own) for own in axes], axis=1)
    cells = design.n - compressed.error_df - compressed.within_x.shape[1]
    return SumsOfSquares(
        tuple(None if span.rank == cells else span.projection(pad) for span in spans),
        weights,
        projections.padded(compressed, np.vstack(axes), pad),
        axis_weights,
    )


def _minque(request: Request, prior: Any = 1, reml: bool = True) -> Estimator:
    return quadratic.Minque(arguments.prior_ratios(request.design, prior), reml)


def _seely(request: Request, invariant: Any = True) -> Estimator:
    return _minque(request, 0) if checks.flag("invariant", invariant) else quadratic.NonInvariantSeely()


def _positive_prior(request: Request, prior: Any) -> Any:
    ratios = arguments.prior_ratios(request.design, prior)
    if isinstance(ratios, np.ndarray) and not ratios.all():
        raise InputError(
            f"With method '{request.method}', a prior ratio of zero gives a variance of zero whatever the "
            "data. Give a positive prior for every term."
        )
    return ratios


def _constrained_prior(request: Request, prior: Any) -> Any:
    if len(request.design.variance_names) > _MOST_CONSTRAINED:
        raise request.unsuited(
            f"it tries every set of zero variances, and so takes at most {_MOST_CONSTRAINED}"
        )
    return arguments.prior_ratios(request.design, prior)


def _counts(design: Design) -> Any:
    return np.array([*(term.levels for term in design.compressed.terms), design.n], dtype=float)


def _minqe(request: Request, prior: Any = 1) -> Estimator:
    return quadratic.Minqe(_positive_prior(request, prior), _counts(request.design))


def _almost_unbiased(request: Request, prior: Any = 1) -> Estimator:
    return quadratic.AlmostUnbiased(_positive_prior(request, prior))


def _non_negative(request: Request, prior: Any = 1) -> Estimator:
    return quadratic.NonNegativeMinque(_constrained_prior(request, prior))


_truncated_forms = quick_jit(truncated_forms)


def _chaubey(request: Request, prior: Any = 1) -> Estimator:
    design, pad = request.design, request.design.padding(request.single)
    ratios, (axes, patterns) = arguments.prior_ratios(design, prior), _contrast_patterns(design)
    error = strata(design, True)[-1]
    forms = _truncated_forms(patterns, np.float64(error.df), ratios)
    return Chaubey(projections.padded(design.compressed, axes, pad), error.before.projection(pad), *forms)


@per_design
def _contrast_patterns(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return axes for what Z adds to X, and each term's ZZᵀ on them: for a single term, its diagonal."""
    compressed = design.compressed
    blocks, x = projections.random_columns(compressed), projections.span(compressed)
    if len(blocks) == 1:
        form = projections.canonical(compressed, 0, x)
        return form.contrasts, form.values[None]
    levels = sum(block.shape[0] for block in blocks)
    require_memory(8 * (len(blocks) + 1) * levels**2, f"Chaubey's matrices for {levels:,} levels")
    scaled = [sparse.csr_array(block) / np.sqrt((block * block).sum(axis=1).max()) for block in blocks]
    _, axes = projections.principal_axes(x.residual(sparse.vstack(scaled)), ALIASING)
    loadings = [block @ axes.T for block in blocks]
    return axes, np.array([loading.T @ loading for loading in loadings])


def _limit(max_iterations: Any) -> Any:
    return np.int32(checks.whole("max_iterations", max_iterations, 1))


def _iterated_minque(request: Request, prior: Any = 1, max_iterations: Any = 500) -> Estimator:
    return iterations.IteratedMinque(
        arguments.prior_ratios(request.design, prior), _limit(max_iterations), True
    )


def _anderson(request: Request, prior: Any = 1, max_iterations: Any = 500) -> Estimator:
    return iterations.Anderson(_constrained_prior(request, prior), _limit(max_iterations), request.reml)


def _multiplicative(request: Request, em: bool, prior: Any = None, max_iterations: Any = 20_000) -> Estimator:
    if prior is None:  # These creep, so the start must not depend on the units of a slope.
        prior = [1 / np.mean(z**2) for term in request.design.terms for z in term.columns()]
    ratios, counts = _positive_prior(request, prior), _counts(request.design)
    return iterations.Multiplicative(ratios, _limit(max_iterations), request.reml, counts, em)


def _group_sizes(request: Request) -> np.ndarray:
    return np.bincount(request.design.terms[0].partition.codes).astype(float)


def _cubic(request: Request) -> Estimator:
    sizes, names = _group_sizes(request), request.design.coef_names
    if np.ptp(sizes):
        raise request.unsuited(
            f"it needs groups of one size, and these have {sizes.min():g} to {sizes.max():g} rows"
        )
    if names[:1] != ("Intercept",) or len(names) > 2:
        raise request.unsuited("its fixed effects are an intercept and at most one covariate")
    return Cubic(sizes[0])


def _intraclass(request: Request) -> Estimator:
    sizes, compressed = _group_sizes(request), request.design.compressed
    squares = compressed.z[0, 0] ** 2
    largest = compressed.flat_x[:, squares > sizes.max() - 0.5]
    if not request.reml and len(projections.principal_axes(largest, ALIASING)[0]) == largest.shape[1]:
        raise request.unsuited(
            "the fixed effects can fit the means of the largest groups exactly, so the likelihood grows "
            "without bound as the correlation falls to its limit",
            "reml_intraclass",
        )
    return Intraclass(sizes.max(), request.reml)


def _gls(request: Request, variances: Any = None, prior: Any = None) -> Estimator:
    if (variances is None) == (prior is None):
        raise InputError(
            "Method 'gls' needs either variances=, with the residual's last, or prior=, their ratios to the "
            "residual's. To estimate them, use method 'reml'."
        )
    if prior is None:
        return fixed.KnownVariances(arguments.known_components(request.design, variances), True)
    return fixed.KnownVariances(arguments.prior_ratios(request.design, prior), False)


def _combined(request: Request, g: Any = None) -> Estimator:
    henderson, (blocks, errors) = _sums_of_squares(request, True), strata(request.design, True)
    g = blocks.expectations[0] / errors.df if g is None else checks.number("g", g, above=0)
    expectations: Any = np.array([blocks.expectations, g * errors.expectations])
    return fixed.Combined(henderson, expectations)


def _linear(request: Request, variance_method: Any = None) -> Estimator:
    weights, patterns = _linear_map(request.design, request.method, request.single)
    return fixed.Linear(_variance_estimator(request, variance_method), weights, patterns)


def _variance_estimator(request: Request, method: Any) -> Estimator:
    design, single = request.design, request.single
    if method is not None:
        require_method(method)
        if method == "gls":
            raise InputError("variance_method must estimate the variances, as 'reml' and 'henderson3' do.")
        estimator = build(design, method, single, {})
        return Restricted(estimator) if METHODS[method].likelihood == "ml" else estimator
    if design.compressed.is_nested and design.compressed.is_scalar:
        fixed_first = request.method != "between"
        if all(stratum.df for stratum in strata(design, fixed_first)):
            return _equated(design, fixed_first, single)
    return _minque(request)


@per_design
def _linear_map(design: Design, method: str, single: bool) -> tuple[Any, Any]:
    """Return the weights of the user's coefficients on the coordinates, and their covariance patterns."""
    compressed = design.compressed
    x = projections.fixed_columns(compressed)
    if method == "maximin":
        weights = np.reshape([target.weights(target.maximin_icc()) for target in targets(design)], x.shape)
    elif method == "ols":
        weights = compressed.basis @ x
    else:
        within = strata(design, False)[-1].part(x)
        left, lengths, axes = np.linalg.svd(within if method == "within" else x - within, full_matrices=False)
        seen = lengths > ALIASING
        if not seen.any():
            raise Request(design, method, single).unsuited(
                f"no fixed effect varies {method} the groups", "ols"
            )
        # What this stratum cannot see is fitted by ordinary least squares, given what it can.
        unseen = left[:, ~seen]
        weights = compressed.basis @ ((left[:, seen] / lengths[seen]) @ axes[seen] + unseen @ unseen.T @ x)
    padded = projections.padded(compressed, weights, design.padding(single))
    return padded, covariance_patterns(compressed, weights)


_BUILDERS: dict[str, Callable[..., Estimator]] = {
    **dict.fromkeys(["reml", "ml"], _likelihood),
    "anova": partial(_sums_of_squares, fixed_first=False),
    "henderson3": partial(_sums_of_squares, fixed_first=True),
    "seely": _seely,
    "minque": _minque,
    "iminque": _iterated_minque,
    "minque_nonnegative": _non_negative,
    "minqe": _minqe,
    "aue": _almost_unbiased,
    "chaubey": _chaubey,
    "one_step_ml": partial(_minque, reml=False),
    "ml_cubic": _cubic,
    **dict.fromkeys(["ml_anderson", "reml_anderson"], _anderson),
    **dict.fromkeys(["ml_henderson", "reml_henderson"], partial(_multiplicative, em=False)),
    **dict.fromkeys(["ml_em", "reml_em"], partial(_multiplicative, em=True)),
    **dict.fromkeys(["ml_intraclass", "reml_intraclass"], _intraclass),
    **dict.fromkeys(["ols", "within", "between", "maximin"], _linear),
    "gls": _gls,
    "combined": _combined,
}
