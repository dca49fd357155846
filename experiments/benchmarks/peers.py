"""The other packages, each by its fastest route. A refitter takes a response and gives its REML log-likelihood."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

warnings.filterwarnings("ignore", "Caution: Singular fit")

Columns = dict[str, np.ndarray]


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


def lme_python(formula: str, columns: Columns) -> tuple[Callable[[Any], float], Callable[[np.ndarray], Any]]:
    """Return the refitter, and the conversion of a response to the form it wants, which is not timed."""
    import lme_python

    prepared = lme_python.prepare_lmer(formula, polars_frame(columns))
    return lambda y: prepared.fit(y=y, reml=True).log_likelihood, np.ndarray.tolist


def glmm_columns(columns: Columns) -> dict[str, Any]:
    """Return the columns as glmm reads them fastest."""
    import pandas

    return {name: pandas.Categorical(c.astype(str)) if _is_grouping(c) else c for name, c in columns.items()}


def glmm_fit(formula: str, columns: dict[str, Any]) -> float:
    """Fit by REML, with none of glmm's optional inference."""
    import glmm

    return glmm.fit(columns, formula, reml=True, satterthwaite=False, anova_test="Wald").loglik


def glmm(formula: str, columns: Columns) -> tuple[Callable[[Any], float], Callable[[np.ndarray], Any]]:
    """As `lme_python`."""
    prepared = glmm_columns(columns)
    return lambda y: glmm_fit(formula, {**prepared, "y": y}), np.asarray
