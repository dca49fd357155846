"""Likelihood-ratio tests between fits, with AIC and BIC."""

from typing import Any

import jax
import numpy as np
from scipy import special

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.fitting import evaluation
from nestedjax.fitting.nesting import boundary_rank, mean_within
from nestedjax.fitting.result import Fit
from nestedjax.inference.bootstrap import LEAST_CONVERGED
from nestedjax.likelihood.draws import draw_rows
from nestedjax.methods import procedures
from nestedjax.methods.batch import solve_many
from nestedjax.methods.procedure_catalogue import COMPARISONS
from nestedjax.report.table import Table
from nestedjax.runtime.compiling import quick_jit
from nestedjax.support import checks

_PIECE_FLOATS = 2**23
# Deviances this close are equal but for the solver's tolerance.
_TIE = 1e-6

_draw_many = quick_jit(jax.vmap(draw_rows, in_axes=(None, 0, None, None)))


def compare(*fits: Fit, method: str = "chi2", **options: Any) -> Table:
    """Compare fits of one response by AIC, BIC and likelihood-ratio tests.

    The fits are sorted by their number of parameters, and each is tested against the one before, if that
    is a special case of it. REML fits with the same fixed effects are compared as they are. All others
    are refitted by ML first, and a note under the table says so.

    Args:
        *fits: Two or more fits of the same rows.
        method: `chi2`, which allows for one variance on its boundary (Stram and Lee 1994); or `bootstrap`,
            which simulates the statistic from the smaller model.
        **options: For the bootstrap, `replicates=` and `seed=`.

    Returns:
        A table with the columns `model`, `parameters`, `loglik`, `AIC`, `BIC`, `statistic`, `df` and `p`.

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> curved = nj.fit("y ~ x + I(x^2) + (1 | dialyzer)", nj.example("dialyzers"))
        >>> nj.compare(fit, curved).to_frame()["parameters"].tolist()
        [4, 5]
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare() takes two or more results of fit(), as in compare(small, large).")
    count, seed = checked_method(method, options)
    require_same_response(fits)
    reml = all(
        procedures.maximises(fit._estimator, True) and _same_fixed(fit._design, fits[0]._design)
        for fit in fits
    )
    ordered = sorted((evaluation.maximum(fit, reml) for fit in fits), key=lambda fit: fit._n_parameters)
    notes, rows = [], []
    if not all(procedures.maximises(fit._estimator, reml) for fit in fits):
        notes.append(
            "Refitted by ML: only REML fits with the same fixed effects can be compared as they are."
        )
    for number, large in enumerate(ordered):
        if not large.converged:
            raise InputError(f"The fit of '{large.formula}' did not converge. Simplify its random terms.")
        test: list[Any] = [None] * 3
        small = ordered[number - 1]
        df = large._n_parameters - small._n_parameters
        added = boundary_rank(small._design, large._design) if number else None
        if added is not None and df:
            statistic = max(2 * (large.loglik - small.loglik), 0)
            if method == "bootstrap":
                p = bootstrap_p(small, large, statistic, count, seed)
            else:
                p = chi2_p(statistic, df, on_bound=added > 0)
                noun = "parameter" if large.structure else "variance"
                notes += [_boundary_note(number + 1, df, added, noun)] if added else []
            test = [statistic, df, p]
        elif added is not None and boundary_rank(large._design, small._design) is not None:
            notes.append(f"Models {number} and {number + 1} are one model, written in two ways.")
        elif number:
            reason = "is not nested in" if added is None else "has as many parameters as"
            notes.append(f"Model {number} {reason} model {number + 1}, so compare them by AIC or BIC.")
        rows.append([_label(large), large._n_parameters, large.loglik, large.aic, large.bic, *test])
    if method == "bootstrap":
        notes.append(f"Each p is from {count:,} data sets drawn from the smaller model.")
    columns = ["model", "parameters", "loglik", "AIC", "BIC", "statistic", "df", "p"]
    formats = dict.fromkeys(columns[2:6], ".2f") | {"p": "p"}
    return Table(columns, rows, f"Likelihood-ratio tests ({'REML' if reml else 'ML'})", notes, formats)


def _label(fit: Fit) -> str:
    residual = fit._design.frame.residual
    return fit.formula if residual is None else f"{fit.formula}; {residual.text}"


def checked_method(method: Any, options: dict[str, Any]) -> tuple[int, int]:
    """Check a method of comparison, and return a bootstrap's number of replicates and its seed."""
    if not isinstance(method, str) or method not in COMPARISONS:
        raise InputError(f"Unknown method {method!r}. Choose one of: {', '.join(COMPARISONS)}.")
    checks.require_options(method, options, *COMPARISONS[method].options)
    return procedures.bootstrap_options(options)


def chi2_p(statistic: float, df: int, on_bound: bool) -> float:
    """Return a likelihood ratio's p-value: on a boundary, from the mixture of Stram and Lee (1994)."""
    if statistic < _TIE:
        return 1.0
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0
    return float((special.chdtrc(df, statistic) + fewer) / 2 if on_bound else special.chdtrc(df, statistic))


def _boundary_note(number: int, df: int, added: int, noun: str) -> str:
    distribution = f"p is from an equal mixture of chi-square distributions on {df - 1} and {df} df"
    if added == 1:
        return f"Model {number} adds a {noun}, whose null value is on its boundary, so {distribution}."
    return f"Model {number} adds {added} {noun}s, so {distribution}, which errs on the large side."


def bootstrap_p(small: Fit, large: Fit, statistic: float, count: int, seed: int) -> float:
    """Simulate a likelihood ratio. It draws rows, since the models have different sufficient statistics."""
    size, truth, pieces = min(count, max(_PIECE_FLOATS // small.n_obs, 1)), small._solution, []
    estimator = MaximumLikelihood(procedures.maximises(small._estimator, True))
    with jax.enable_x64(True):
        for keys in jax.random.split(jax.random.key(seed), (-(-count // size), size)):
            ys = np.asarray(_draw_many(small._design.problem(), keys, truth.coef, truth.working))
            null, full = (solve_many(fit._design, lambda _: estimator, ys) for fit in (small, large))
            pieces.append(np.where(null.converged & full.converged, 2 * (full.loglik - null.loglik), np.nan))
    draws = np.concatenate(pieces)[:count]
    usable = np.count_nonzero(~np.isnan(draws))
    if usable < LEAST_CONVERGED * count:
        raise InputError(f"Only {usable:,} of {count:,} bootstrap refits converged. Use method 'chi2'.")
    return (1 + np.count_nonzero(draws >= statistic - _TIE)) / (1 + usable)


def require_same_response(fits: tuple[Fit, ...]) -> None:
    """Refuse fits whose likelihoods are of different data."""
    first = fits[0]
    for fit in fits[1:]:
        if fit.n_obs != first.n_obs:
            raise InputError(
                f"'{first.formula}' was fitted to {first.n_obs:,} rows and '{fit.formula}' to {fit.n_obs:,}. "
                "Drop the rows with a missing value in any column that is used, and fit again."
            )
        if not np.array_equal(fit._y, first._y):
            raise InputError(
                f"'{first.formula}' and '{fit.formula}' have different responses, or their rows are in a "
                "different order. Fit both to the same column of the same data."
            )


def _same_fixed(first: Design, second: Design) -> bool:
    """Tell whether two restricted likelihoods are comparable: X has one span, and one volume."""
    volumes = [np.sum(np.log(np.abs(np.diag(design.compressed.basis)))) for design in (first, second)]
    same_span = len(first.coef_names) == len(second.coef_names) and mean_within(first, second)
    return same_span and abs(volumes[0] - volumes[1]) < 1e-8


def is_special_case(small: Fit, large: Fit) -> bool:
    """Tell whether every distribution that one model allows, the other allows too, and more."""
    return (
        small._n_parameters < large._n_parameters and boundary_rank(small._design, large._design) is not None
    )
