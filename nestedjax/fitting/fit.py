"""Fitting one response, or several on one design."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, cast

from numpy.typing import ArrayLike

from nestedjax.data.options import ReadOptions
from nestedjax.design.design import Design
from nestedjax.design.structured import design_for
from nestedjax.errors import NestedjaxWarning
from nestedjax.fitting.result import Fit
from nestedjax.formula.frame import build_frame, explained
from nestedjax.runtime.waiting import waiting


def fit(
    formula: str,
    data: Any,
    method: str = "reml",
    *,
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    covariances: Mapping[str, Any] | None = None,
    read: ReadOptions | None = None,
    residual: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a linear mixed model, in float64.

    Args:
        formula: An lme4 formula, such as `y ~ x + (1 | a/b)`. For many responses, write `cbind(y1, y2) ~`.
        data: A path, a data frame, or a dict of columns.
        method: The estimator: `reml`, `ml`, `henderson3`, `minque` and others.
        weights: A column of precision weights: a row's error variance is σₑ² over its weight.
        offset: A column that enters the mean with a coefficient of one.
        covariances: For a random term, the known covariance of its levels; for `residual`, that of the rows.
        read: How to read a file.
        residual: A structure of the errors to estimate, such as `ar1(time | subject)`. With it, the formula
            needs no random term.
        **options: The method's own: `optimizer=` (an optax one, for ML and REML), `prior=` (ratios to
            start from or to lean on), `truncate=` (cut negative variances at zero), `max_iterations=`,
            `invariant=` (for `seely`), `variances=` (for `gls`), `variance_method=` (for `ols` and its
            kin) and `g=` (for `combined`).

    Returns:
        A `Fit`. For `cbind` it is their `Fits`, which a type checker must be told by `cast`.

    Raises:
        InputError: If the data, the formula or an option cannot be used.

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> round(fit.loglik, 2)
        -343.93
    """
    frame = build_frame(formula, data, weights=weights, offset=offset, read=read, residual=residual)
    with explained(frame.context), waiting("Fitting"):
        design = design_for(frame, covariances)
        inputs = [data, *design.covariances.values()]
        paths = tuple(given for given in inputs if isinstance(given, str | os.PathLike))
        result = _solved(design, method, options, paths)
    for note in result.warnings:
        warnings.warn(note, NestedjaxWarning, stacklevel=2)
    return result


def _solved(design: Design, method: str, options: Mapping[str, Any], paths: tuple[Any, ...]) -> Fit:
    assert design.frame.y is not None
    if not design.frame.responses:
        return Fit(design, design.frame.y, method, options, paths)
    from nestedjax.fitting.responses.result import Fits

    return cast(Fit, Fits(design, method, options, paths))
