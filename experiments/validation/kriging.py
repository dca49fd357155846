"""Predictions under structured errors and terms, beside dense kriging of the fitted and new rows together.

Run as `python -m experiments.validation.kriging`. It stops at the first disagreement.
"""

from functools import cache

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import nestedjax as nj


def table() -> pd.DataFrame:
    """Return 14 series of 6 rows, which are also a field of 14 by 6 plots."""
    random = np.random.default_rng(5)
    g, t = np.divmod(np.arange(84), 6)
    data = pd.DataFrame(
        {"g": g, "t": t, "x": random.normal(size=84), "w": 1 + t % 2 / 2, "v": (5 * g + t) % 7}
    )
    noise = random.normal(size=(15, 7))
    smooth = (noise[1:, 1:] + 0.7 * noise[1:, :-1] + 0.3 * noise[:-1, 1:]).ravel()
    effects = 1.5 * random.normal(size=14)[g] + random.normal(size=7)[data.v]
    return data.assign(f=np.where(g % 2, "b", "a"), y=data.x + effects + smooth * (1 + g % 2))


DATA = table()
# Gaps, ends of series, two rows of one group, and a group that is not fitted at all.
NEW = np.isin(DATA.index, [2, 11, 16, 17, 30, 45, 78, 79, 80, 81, 82, 83])
GROUP, VARIETY = (np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in "gv")
LAG, APART = (np.abs(np.subtract.outer(*[DATA[name].to_numpy()] * 2)) for name in "tg")
X = np.column_stack([np.ones(84), DATA.x])


def series(subject: float, first: float, second: float, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances of random subjects, and of their weighted AR(1) errors."""
    scale = np.sqrt(np.where(DATA.f == "a", first, second) / DATA.w.to_numpy())
    return subject * GROUP, np.outer(scale, scale) * rho**LAG * GROUP


def visits(*values: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances of a model with unstructured errors alone."""
    block = np.zeros((6, 6))
    block[np.tril_indices(6, -1)] = values[6:]
    return 0 * GROUP, (block + block.T + np.diag(values[:6]))[np.ix_(DATA.t, DATA.t)] * GROUP


# The random terms, residual= and weights; and the covariances of the effects and of the errors.
CASES = {
    "series": ("+ (1 | g)", "diag(f) * ar1(t | g)", "w", series),
    "field": ("+ (1 | v)", "ar1(g):ar1(t)", None, lambda v, e, a, b: (v * VARIETY, e * a**APART * b**LAG)),
    "visits": ("", "us(t | g)", None, visits),
    "term": (
        "+ ar1(0 + factor(t) | g)",
        None,
        None,
        lambda v, e, rho: (v * rho**LAG * GROUP, e * np.eye(84)),
    ),
    "cs": ("", "cs(1 | g)", None, lambda e, rho: (0 * GROUP, e * np.where(np.eye(84), 1, rho * GROUP))),
    "ols": ("", None, None, lambda e: (0 * GROUP, e * np.eye(84))),
}


@cache
def fitted(case: str) -> nj.Fit:
    """Fit a case to the rows that are not new."""
    terms, residual, weights, _ = CASES[case]
    return nj.fit(f"y ~ x {terms}", DATA[~NEW], residual=residual, weights=weights)


def estimates(fit: nj.Fit) -> np.ndarray:
    """Return the variances, the covariances and the others."""
    return np.array([*fit.variances.values(), *fit.covariances.values(), *fit.structure.values()])


def kriging(case: str, values: np.ndarray, errors: bool = True) -> tuple[np.ndarray, ...]:
    """Return the weights of the fitted rows, the error variances, and the fitted rows' covariance."""
    of_effects, of_errors = CASES[case][3](*values)
    whole, target, x = of_effects + of_errors, of_effects + errors * of_errors, X[~NEW]
    own, right = whole[np.ix_(~NEW, ~NEW)], np.vstack([target[np.ix_(~NEW, NEW)], X[NEW].T])
    solved = np.linalg.solve(np.block([[own, x], [x.T, np.zeros((2, 2))]]), right)
    return solved[:-2], np.diag(target)[NEW] - np.sum(solved * right, axis=0), own


def check_predictions(case: str) -> None:
    """Compare the predictors and their errors at the estimated parameters."""
    fit, weighted = fitted(case), {"weights": CASES[case][2]}
    for interval in ("prediction", "confidence"):
        weights, variances, _ = kriging(case, estimates(fit), errors=interval == "prediction")
        found = fit.predict(DATA[NEW], interval=interval, method="wald", **weighted)
        assert_allclose([found.estimate, found.se**2], [DATA.y[~NEW] @ weights, variances], rtol=1e-6)
    assert_allclose(
        fit.predict(DATA[NEW], **weighted), DATA.y[~NEW] @ kriging(case, estimates(fit))[0], rtol=1e-6
    )
    assert_allclose(fit.predict(DATA[NEW], random=False), X[NEW] @ list(fit.coef.values()))


def check_intervals(case: str) -> None:
    """Compare what the error of the estimated parameters adds, with derivatives by differences."""
    fit = fitted(case)
    values = estimates(fit)
    _, variances, own = kriging(case, values)
    moved = [[kriging(case, values + sign * step) for sign in (1, -1)] for step in 1e-5 * np.eye(values.size)]
    of_weights, slopes, of_own = (
        np.array([(up[k] - down[k]) / 2e-5 for up, down in moved]) for k in range(3)
    )
    inverse, x = np.linalg.inv(own), X[~NEW]
    turned = (inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)) @ of_own
    spread = np.linalg.inv(np.einsum("iab,jba->ij", turned, turned) / 2)
    corrected = variances + 2 * np.einsum("ij,ian,jan->n", spread, of_weights, own @ of_weights)
    df = 2 * corrected**2 / np.sum(slopes * (spread @ slopes), axis=0)
    found = fit.predict(DATA[NEW], interval="prediction", weights=CASES[case][2])
    assert_allclose(found.se**2, corrected, rtol=1e-5)
    assert_allclose(found.df[:6], df[:6], rtol=1e-5)
    with jax.enable_x64(True):
        assert_allclose(nj.asymptotic_covariance(fit, fit.params), spread, rtol=1e-4, atol=1e-8)


if __name__ == "__main__":
    for name in CASES:
        check_predictions(name)
        check_intervals(name)
        print(f"{name}: agrees")
