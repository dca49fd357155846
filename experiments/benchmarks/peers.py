"""The other packages, each by its fastest route.

A refit function gives a pass over some of the responses. A pass gives its seconds for each, and their REML
log-likelihoods.
"""

import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.common import best_time, run_r

warnings.filterwarnings("ignore", "Caution: Singular fit")

Columns = dict[str, np.ndarray]
Pass = Callable[[], tuple[float, list[float]]]

LME4_REFITS = """a <- commandArgs(TRUE); suppressMessages(library(lme4)); ys <- read.table(a[3])
m <- lmer(as.formula(a[1]), read.csv(a[2]), control = lmerControl(calc.derivs = FALSE))
t <- replicate(2, system.time(fits <<- lapply(ys, function(y) refit(m, y)))[["elapsed"]])
cat(min(t) / length(ys), format(sapply(fits, logLik), digits = 15))"""


def _is_grouping(column: np.ndarray) -> bool:
    return column.dtype.kind in "iuUO"


def polars_frame(columns: Columns) -> Any:
    """Return the columns as lme-python reads them."""
    import polars

    return polars.DataFrame({name: c.astype(str) if _is_grouping(c) else c for name, c in columns.items()})


def lme_python_fit(formula: str, frame: Any) -> float:
    """Fit by REML."""
    import lme_python

    return lme_python.lmer(formula, frame, reml=True).log_likelihood


def _timed(refit: Callable[[Any], float], responses: list[Any]) -> Pass:
    def run() -> tuple[float, list[float]]:
        with warnings.catch_warnings(action="ignore"):
            seconds, logliks = best_time(lambda: [refit(y) for y in responses], 1)
        return seconds / len(responses), logliks

    return run


def lme_python(formula: str, columns: Columns, ys: np.ndarray) -> Pass:
    """Refit on a prepared design. Turning the responses into lists is not timed."""
    import lme_python

    prepared = lme_python.prepare_lmer(formula, polars_frame(columns))
    return _timed(lambda y: prepared.fit(y=y, reml=True).log_likelihood, ys[: 2**17 // ys.shape[1]].tolist())


def glmm_columns(columns: Columns) -> dict[str, Any]:
    """Return the columns as glmm reads them fastest."""
    import pandas

    return {name: pandas.Categorical(c.astype(str)) if _is_grouping(c) else c for name, c in columns.items()}


def glmm_fit(formula: str, columns: dict[str, Any]) -> float:
    """Fit by REML, with none of glmm's optional inference."""
    import glmm

    return glmm.fit(columns, formula, reml=True, satterthwaite=False, anova_test="Wald").loglik


def glmm(formula: str, columns: Columns, ys: np.ndarray) -> Pass:
    """Fit anew: glmm has no refit."""
    prepared = glmm_columns(columns)
    return _timed(lambda y: glmm_fit(formula, {**prepared, "y": y}), list(ys[:200]))


def statsmodels(formula: str, columns: Columns, ys: np.ndarray) -> Pass:
    """Fit anew, on matrices that are built once."""
    import pandas
    from statsmodels.regression.mixed_linear_model import MixedLM

    fixed, slopes, group, inner = re.split(r" \+ \((.+) \| (\w+)(/b)?\)", formula)[:4]
    nested = {"b": "0 + C(b)"} if inner else None
    model = MixedLM.from_formula(fixed, pandas.DataFrame(columns), slopes, nested, groups=group)
    matrices = (model.exog, model.groups, model.exog_re, model.exog_vc)
    return _timed(lambda y: MixedLM(y, *matrices).fit().llf, list(ys[:5]))


def lme4(formula: str, columns: Columns, ys: np.ndarray) -> Pass:
    """Refit in R."""
    import pandas

    def run() -> tuple[float, list[float]]:
        with tempfile.TemporaryDirectory() as folder:
            pandas.DataFrame(columns).to_csv(data := Path(folder, "data.csv"), index=False)
            np.savetxt(responses := Path(folder, "responses.txt"), ys[:20].T)
            seconds, *logliks = run_r(LME4_REFITS, formula, data, responses)
        return seconds, logliks

    return run
