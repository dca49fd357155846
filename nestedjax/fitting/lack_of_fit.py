"""The F test of a model's fit, against one with more fixed effects (Fuller and Battese 1973, section 4)."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from nestedjax.errors import InputError
from nestedjax.fitting.comparison import is_special_case, require_same_response
from nestedjax.fitting.hypotheses import Test
from nestedjax.fitting.result import Fit
from nestedjax.geometry.containment import geometry_of
from nestedjax.inference.exact.sums import MeanSquare
from nestedjax.likelihood.criteria import regress, split
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.methods.exact.coefficients import all_ratios
from nestedjax.methods.exact.variances import error_square
from nestedjax.runtime.compiling import quick_jit


@quick_jit
def _rss(problem: Problem, response: Response, ratios: Array) -> Array:
    return regress(problem.sample(response), ratios).rss


_mean_square = quick_jit(MeanSquare.__call__)


def lack_of_fit(fit: Fit, full: Fit, *, given: Any = None) -> Test:
    """Test whether a model's fixed effects fit as well as those of a fuller one, such as a mean a treatment.

    Both are regressed by generalised least squares at the fuller fit's ratios. The rise in the residual
    sum of squares is set against the mean square within groups. That test is approximate; the paper
    estimates the ratios by `henderson3`. At known ratios it is the exact F test of the regression.

    Args:
        fit: The model under test.
        full: A fit of the same rows and random terms, whose fixed effects include the first's.
        given: The known ratio of each random term to the residual variance, if there are such.

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> curved = nj.fit("y ~ x + I(x^2) + (1 | dialyzer)", nj.example("dialyzers"))
        >>> nj.lack_of_fit(fit, curved).df
        (1.0, 49.0)
    """
    if not (isinstance(fit, Fit) and isinstance(full, Fit)):
        raise InputError("lack_of_fit() takes two results of fit(), as in lack_of_fit(fit, full).")
    full._design.require_linear("lack_of_fit()", "Test the added terms by term_tests(), or use compare().")
    require_same_response((fit, full))
    names = [(*own.variances, *own.covariances) for own in (fit, full)]
    if names[0] != names[1] or not is_special_case(fit, full):
        raise InputError(
            f"'{full.formula}' must have the random terms and the weights of '{fit.formula}', in the same "
            "order, and its fixed effects with some more. Give the smaller model first."
        )
    geometry, extra = geometry_of(full._design), len(full.coef) - len(fit.coef)
    ratios = split(full._solution.working)[0] if given is None else all_ratios(geometry, given)
    with jax.enable_x64(True):
        reduced, left = (float(_rss(own._problem, own._response, ratios)) for own in (fit, full))
        if given is None:
            square = error_square(geometry, full._design.padding(True))
            df, error = float(square.df), float(_mean_square(square, full._response))
        else:
            df = float(full.n_obs - len(full.coef))
            error = left / df
    statistic = float(np.maximum(reduced - left, 0)) / extra / error
    method = "fuller-battese" if given is None else "exact"
    return Test(statistic, (float(extra), df), float(special.fdtrc(extra, df, statistic)), method)
