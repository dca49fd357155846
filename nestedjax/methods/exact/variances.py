"""Tests and intervals for a variance, or the reason why a design has none."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from nestedjax.errors import InputError
from nestedjax.geometry.containment import Geometry, SphericalPart
from nestedjax.geometry.projections import Span
from nestedjax.inference.exact import invariant, ratios, squares
from nestedjax.inference.exact.pivots import Pivot, WaldPivot
from nestedjax.inference.exact.sums import MeanSquare
from nestedjax.methods.exact import null_distribution
from nestedjax.methods.exact.stage import FORMS, Stage
from nestedjax.runtime.padding import Padding
from nestedjax.support import checks
from nestedjax.support.wording import listing, quoted

NULL_REPLICATES = 100_000


def exact_test(stage: Stage, null: float, pad: Padding, form: str = "gls") -> Any:
    """Return Wald's test, the F test of a balanced design, or the test of an outer stage given the inner."""
    geometry = stage.geometry
    if null == 0 and form == "gls" and (stratum := error_stratum(stage)):
        spans = [stratum.regression(), stratum.regression(stage.slot), stratum.upper]
    elif stage.inner or stage.known or null != 0 or form != "gls":
        return ratios.RatioTest(pivot(stage, form, pad, "test"), stage.ratios(null))
    else:
        require_df(stage, "test")
        spans = [stage.without, geometry.span(geometry.everything), None]
    weights: Any = np.ones(1)
    return squares.SquaresTest(_mean_squares(geometry, spans, pad), weights)


def error_stratum(stage: Stage) -> SphericalPart | None:
    """Find a stratum that holds a column and its error term, and is spherical if its variance is zero."""
    for slot in () if stage.known else stage.inner:
        stratum = SphericalPart(stage.geometry, stage.fixed, slot)
        assert stratum.upper is not None
        if (
            stratum.upper.contains(stage.geometry.blocks[stage.slot])
            and stratum.regression().rank < stratum.regression(stage.slot).rank < stratum.upper.rank
            and stratum.loadings(without=stage.slot) is not None
        ):
            return stratum
    return None


def pivot(stage: Stage, form: str, pad: Padding, what: str) -> Pivot:
    """Return a pivot for the stage's ratio."""
    if form not in FORMS:
        raise InputError(f"form={quoted(form)} is unknown. Choose one of: {', '.join(FORMS)}.")
    require_known(stage, what)
    require_df(stage, what)
    if form == "gls":
        return stage.pivot(pad)
    if stage.fixed or stage.geometry.error_df == stage.df[1]:
        raise InputError(
            f"form='{form}' is for the outermost term of a nested design, given the ratios of all others. "
            "Leave form= out."
        )
    return stage.quadratic_pivot(form, pad)


def require_known(stage: Stage, what: str) -> None:
    """Refuse a column whose distribution depends on ratios that were not given."""
    if not stage.inner:
        return
    names = [stage.geometry.names[k] for k in stage.inner]
    others = "'satterthwaite' or 'likelihood-ratio'" if what == "test" else "'mls' or 'profile'"
    if what == "interval" and len(names) == 1 and not stage.known:
        others = f"'bonferroni' with of='ratio', which is conservative, or {others}"
    raise InputError(
        f"This {what} for {quoted(stage.name)} is exact only at a known ratio of {listing(names)}. Give that "
        f"as in given={dict.fromkeys(names, 0.5)}, or choose method {others}."
    )


def require_df(stage: Stage, what: str) -> None:
    """Refuse an F statistic that has no degrees of freedom above or below."""
    if stage.df[0] == 0:
        raise InputError(
            f"The fixed effects use up all degrees of freedom between the levels of {quoted(stage.name)}. "
            "Choose method 'exact', which draws on those within the levels too."
        )
    if stage.df[1] == 0:
        others = "'rlrt' or 'locally-best'" if what == "test" else "'profile'"
        raise InputError(
            f"With {quoted(stage.name)} taken as fixed no degrees of freedom are left for the error, so "
            f"there is no F statistic. Choose method {others}."
        )


def spectrum(stage: Stage) -> invariant.Spectrum:
    """Return the stage's eigenvalues, if they tell its variance from the residual's."""
    require_known(stage, "test")
    found = stage.spectrum()
    if np.count_nonzero(found.counts) < 2:
        raise InputError(
            f"With the other terms taken as fixed, {quoted(stage.name)} cannot be told from the residual. "
            "Choose method 'likelihood-ratio'."
        )
    return found


def gains(values: np.ndarray, null: float, alternative: Any) -> np.ndarray:
    """Return the weight of each eigenvalue in Spjøtvoll's statistic, or in the locally best one."""
    if alternative is None:
        return values / (1 + null * values)
    against = checks.number("alternative, which is a ratio above the null's,", alternative, above=null)
    return (against - null) * values / (1 + against * values)


def invariant_test(stage: Stage, null: float, pad: Padding, alternative: Any = None) -> Any:
    """Return Spjøtvoll's test against an alternative, or without one the locally best test."""
    values, counts = spectrum(stage)
    weights = pad(gains(values, null, alternative))
    against: Any = None if alternative is None else np.asarray(alternative, float)
    return invariant.InvariantTest(
        stage.rss(pad), stage.ratios(null), against, weights, pad(counts), stage.df, stage.slot
    )


def likelihood_test(
    stage: Stage, null: float, pad: Padding, replicates: int = NULL_REPLICATES, seed: int = 0
) -> Any:
    """Return the restricted likelihood-ratio test, with draws from its null distribution."""
    if null != 0:
        raise InputError("Method 'rlrt' tests a zero variance. For another null, choose method 'exact'.")
    count, seed = checks.whole("replicates", replicates, 100), checks.whole("seed", seed, 0)
    found = spectrum(stage)
    draws: Any = null_distribution.draw_statistics(found, count, seed)
    scale: Any = np.asarray(null_distribution.null_error(found))
    padded = invariant.Spectrum(*map(pad, found))
    return invariant.RestrictedLikelihoodTest(
        stage.rss(pad), stage.ratios(), padded, scale, draws, stage.df, stage.slot
    )


def anova_lines(stage: Stage) -> tuple[list[Span], np.ndarray]:
    """Return the subspaces of an analysis of variance, and its expected mean squares.

    The subspaces are those before the column, after it, and after each inner one. The expectations have a
    row for each of those lines and the error's, and a column for each of their variances.
    """
    geometry, order = stage.geometry, (stage.slot, *stage.inner)
    spans = [geometry.span((*stage.fixed, *order[:k])) for k in range(len(order) + 1)]
    df = np.diff([*(span.rank for span in spans), geometry.n])
    if geometry.correlated(order) or not df.all():
        raise InputError(
            f"The analysis of variance cannot single out {quoted(stage.name)}: the terms within it are "
            "correlated, or one of its lines has no degrees of freedom. Work from the likelihood instead, as "
            "method 'likelihood-ratio' does."
        )
    left = np.array([[span.trace(geometry.blocks[k], geometry.blocks[k]) for k in order] for span in spans])
    expected = np.ones((len(df), len(df)))
    expected[:, :-1] = np.triu(np.vstack([-np.diff(left, axis=0), left[-1]]) / df[:, None])
    return spans, expected


def quasi_f_test(stage: Stage, null: float, pad: Padding) -> Any:
    """Return Satterthwaite's test, against the mean squares that have the column's own expectation."""
    spans, expected = anova_lines(stage)
    wanted = expected[0, 1:].copy()
    wanted[-1] += null * expected[0, 0]
    weights: Any = np.linalg.solve(expected[1:, 1:].T, wanted)
    return squares.SquaresTest(_mean_squares(stage.geometry, [*spans, None], pad), weights)


def ratio_interval(
    stage: Stage, level: float, pad: Padding, form: str = "gls", truncate: bool = True
) -> ratios.RatioInterval:
    """Return the interval that inverts a pivot."""
    statistic, tails = pivot(stage, form, pad, "interval"), np.array([1 - level, 1 + level]) / 2
    ends: Any = special.fdtri(*stage.df, tails[::-1]) if form == "gls" else tails
    least: Any = np.zeros(()) if checks.flag("truncate", truncate) else stage.least
    return ratios.RatioInterval(statistic, stage.ratios(), ends, least, stage.scale)


def correlation_interval(stage: Stage, ratio: ratios.RatioInterval) -> Any:
    """Turn an interval for the ratio into one for the term's share of all variance."""
    if stage.fixed:
        raise InputError(
            f"The intraclass correlation of {quoted(stage.name)} depends on the other ratios too, so it has "
            "no exact interval unless given= holds them. Ask for of='ratio', or choose method 'mls'."
        )
    rest: Any = np.asarray(1.0 + sum(stage.known.values()))
    return ratios.CorrelationInterval(ratio, rest)


def bonferroni_interval(stage: Stage, level: float, pad: Padding, form: str = "gls") -> Any:
    """Return the interval for an outer ratio that allows for an unknown inner one."""
    geometry, level = stage.geometry, (1 + level) / 2
    if len(stage.inner) != 1:
        found, cure = ("several", "'mls' or 'profile'") if stage.inner else ("none", "'exact'")
        raise InputError(
            f"Method 'bonferroni' is for a term with one other inside it, and {quoted(stage.name)} has "
            f"{found}. Choose method {cure}."
        )
    inner = geometry.names[stage.inner[0]]
    return ratios.BonferroniInterval(
        ratio_interval(Stage.of(geometry, stage.name, {inner: 0.0}), level, pad, form),
        ratio_interval(Stage.of(geometry, inner), level, pad),
    )


def williams_interval(stage: Stage, level: float, pad: Padding) -> Any:
    """Return Williams's interval: from the regression between the levels (Ülgen 2005), if there is one."""
    if not stage.inner and not stage.known and stage.separated().df[0] > 0:
        stage = stage.separated()
    ratio = ratio_interval(stage, level, pad)
    assert isinstance(ratio.pivot, WaldPivot)
    quantiles = special.chdtri(stage.df[0], np.array([1 - level, 1 + level]) / 2)
    return ratios.WilliamsInterval(
        ratio, ratio.pivot.fixed, ratio.ends * stage.df[0] / stage.df[1] / quantiles
    )


def error_square(geometry: Geometry, pad: Padding) -> MeanSquare:
    """Return the residual mean square with every term fixed."""
    if geometry.error_df == 0:
        raise InputError(
            "With the random terms taken as fixed no degrees of freedom are left for the error, so it has no "
            "mean square. Choose method 'profile' for an interval, or 'likelihood-ratio' for a test."
        )
    return geometry.mean_square(geometry.span(geometry.everything), None, pad)


def _mean_squares(geometry: Geometry, spans: list[Any], pad: Padding) -> tuple[MeanSquare, ...]:
    return tuple(geometry.mean_square(*pair, pad) for pair in pairwise(spans))
