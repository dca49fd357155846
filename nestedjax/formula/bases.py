"""Transforms that learn from the fitted rows: centring, polynomials and splines."""

from typing import Any

import numpy as np

from nestedjax.support.limits import MAX_DEGREE

State = dict[str, Any]  # What a transform learnt from the fitted rows, to be replayed on new ones.


def scale(x: np.ndarray, state: State, center: float | bool = True, scale: float | bool = True) -> np.ndarray:
    """Subtract the mean and divide by the standard deviation, or by the given numbers."""
    if not state:
        state["center"] = x.mean() if center is True else float(center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / (len(x) - 1))
        state["scale"] = spread if scale is True else 1.0 if scale is False else float(scale)
        if scale is True and center is True and x.min() == x.max():
            raise ValueError("the column is constant")
    return (x - state["center"]) / state["scale"]


def center(x: np.ndarray, state: State) -> np.ndarray:
    """Subtract the mean."""
    return scale(x, state, scale=False)


def count(value: Any, what: str) -> int:
    """Check a degree or a number of pieces."""
    if np.ndim(value) or value not in range(1, MAX_DEGREE + 1):
        raise ValueError(f"{what} must be a whole number from 1 to {MAX_DEGREE}")
    return int(value)


def poly(x: np.ndarray, state: State, degree: float = 1, raw: bool = False) -> np.ndarray:
    """Orthonormal polynomials, by the three-term recurrence of Forsythe (1957)."""
    degree = count(degree, "the degree")
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    if not state:
        if degree >= len(np.unique(x)):
            raise ValueError("the degree must be less than the number of distinct values")
        state["constant"] = len(x) ** -0.5
    columns, length = [np.zeros_like(x), np.full_like(x, state["constant"])], 0.0
    for power in range(degree):
        middle = state.setdefault(f"middle {power}", x @ columns[-1] ** 2)
        column = (x - middle) * columns[-1] - length * columns[-2]
        length = state.setdefault(f"length {power}", np.linalg.norm(column))
        columns.append(column / length)
    return np.column_stack(columns[2:])


def bs(
    x: np.ndarray,
    state: State,
    df: float | None = None,
    degree: float = 3,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> np.ndarray:
    """B-splines, whose outer pieces go on past the boundary knots."""
    degree = count(degree, "the degree")
    if not state:
        state["knots"] = _knots(x, df, degree + intercept, knots, boundary_knots)
    return _splines(state["knots"], degree, intercept)(x)


def ns(
    x: np.ndarray,
    state: State,
    df: float | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> np.ndarray:
    """R's natural cubic splines: B-splines that are straight at the boundary knots and past them."""
    if not state:
        state["knots"] = _knots(x, df, 1 + intercept, knots, boundary_knots)
    knots = state["knots"]
    if (np.diff(knots) == 0).any():
        raise ValueError("the column has too few distinct values for these knots")
    splines, inside = _splines(knots, 3, intercept), np.clip(x, knots[0], knots[-1])
    straight_ends = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ straight_ends


def _knots(x: np.ndarray, df: float | None, least_df: int, inner: Any, ends: Any) -> np.ndarray:
    """Return all knots in order. Inner ones that are not given stand at quantiles."""
    ends = np.sort(np.ravel([x.min(), x.max()] if ends is None else ends).astype(float))
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
        raise ValueError("it needs two different boundary knots, and so a column that varies")
    if inner is None:
        n_inner = 0 if df is None else count(df, "df") - least_df
        if n_inner < 0:
            raise ValueError(f"df must be at least {least_df}")
        inside = x[(x >= ends[0]) & (x <= ends[1])]
        if not inside.size:
            raise ValueError("no value lies between the boundary knots")
        inner = np.quantile(inside, np.linspace(0, 1, n_inner + 2)[1:-1])
    inner = np.sort(np.ravel(inner).astype(float))
    count(len(inner) + 1, "the number of pieces")
    if not ((inner >= ends[0]) & (inner <= ends[1])).all():
        raise ValueError(f"the knots must lie between {ends[0]:g} and {ends[1]:g}")
    return np.r_[ends[0], inner, ends[1]]


def _splines(knots: np.ndarray, degree: int, intercept: bool) -> Any:
    from scipy.interpolate import BSpline

    # A knot that ties with an end starts an empty piece, whose spline is zero.
    inner = knots[(knots > knots[0]) & (knots < knots[-1])]
    own = np.eye(len(inner) + degree + 1, len(knots) + degree - 1, int(np.sum(knots[1:] == knots[0])))
    padded = np.pad(np.r_[knots[0], inner, knots[-1]], degree, mode="edge")
    return BSpline(padded, own if intercept else own[:, 1:], degree)
