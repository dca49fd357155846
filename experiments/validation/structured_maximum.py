"""Does the search find the global maximum with structured covariances? Small, hard data sets say.

    python -m experiments.validation.structured_maximum [--replicates N] [case ...]

Each case draws responses at several truths, null and extreme ones among them. The yardstick is a dense
likelihood, climbed by SciPy from the truth and from random starts.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import linalg, optimize

import nestedjax as nj

GAP, STARTS = 1e-4, 6


class Case(NamedTuple):
    """A model, and its covariance over the residual variance at parameters within a box."""

    random: str
    residual: str | None
    box: list[tuple[float, float]]
    truths: list[list[float]]
    h: Callable[[Any, np.ndarray], np.ndarray]


def same(column: Any) -> np.ndarray:
    return np.equal.outer(*[np.asarray(column)] * 2) * 1.0


def apart(column: Any) -> np.ndarray:
    return np.abs(np.subtract.outer(*[np.asarray(column)] * 2))


def _by_visit(data: Any, matrix: np.ndarray) -> np.ndarray:
    return same(data.g) * matrix[np.ix_(data.t, data.t)]


def _scaled(deviations: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    return np.outer(deviations, deviations) * correlation


RHO, SD, LOG = (-0.9999, 0.9999), (0, 30), (-6, 6)
CASES = {
    "ar1, mostly even lags": Case(
        "", "ar1(day | g)", [RHO], [[0], [0.8], [-0.8], [0.99]], lambda d, p: same(d.g) * p[0] ** apart(d.day)
    ),
    "ar1 and an intercept": Case(
        " + (1 | g)",
        "ar1(t | g)",
        [SD, RHO],
        [[0, 0], [1, 0.5], [0, 0.9], [3, -0.5]],
        lambda d, p: same(d.g) * (p[0] ** 2 + p[1] ** apart(d.t)),
    ),
    "exp and an intercept": Case(
        " + (1 | g)",
        "exp(hour | g)",
        [SD, (-8, 9)],
        [[0, -8], [1, 0], [0, 2], [2, -2]],
        lambda d, p: same(d.g) * (p[0] ** 2 + np.exp(-apart(d.hour) / np.exp(p[1]))),
    ),
    "ar1 term": Case(
        " + ar1(0 + visit | g)",
        None,
        [SD, RHO],
        [[0, 0], [1, 0.7], [10, 0.3], [1, -0.9]],
        lambda d, p: same(d.g) * p[0] ** 2 * p[1] ** apart(d.t) + np.eye(len(d)),
    ),
    "grid and a nugget": Case(
        " + (1 | plot)",
        "ar1(s):ar1(t)",
        [SD, RHO, RHO],
        [[0, 0.5, 0.5], [1, 0.9, 0.2], [0.5, 0, 0], [0.3, -0.6, 0.8]],
        lambda d, p: p[0] ** 2 * np.eye(len(d)) + p[1] ** apart(d.s) * p[2] ** apart(d.t),
    ),
    "diag and an intercept": Case(
        " + (1 | g)",
        "diag(visit)",
        [SD, *[LOG] * 4],
        [[1, 0, 0, 0, 0], [3, 1, -1, 2, 0], [0, 3, 3, 3, 3], [1, -2, 0, 0, 0]],
        lambda d, p: _by_visit(d, p[0] ** 2 + np.diag(np.exp(2 * np.append(0, p[1:])))),
    ),
    "cs term": Case(
        " + cs(0 + third | g)",
        None,
        [SD, SD, SD, (-0.4999, 0.9999)],
        [[0, 0, 0, 0], [1, 1, 1, 0.9], [2, 0, 1, -0.4], [1, 2, 3, 0.3]],
        lambda d, p: same(d.g) * _scaled(p[d.t % 3], p[3] + (1 - p[3]) * same(d.t % 3)) + np.eye(len(d)),
    ),
    "rr term": Case(
        " + rr(0 + visit | g, 1)",
        None,
        [(-30, 30)] * 5,
        [[0] * 5, [1] * 5, [0, 1, -1, 2, 0.5], [0.5, -0.5, 0.5, -0.5, 0]],
        lambda d, p: _by_visit(d, np.outer(p, p)) + np.eye(len(d)),
    ),
}


def table(random: np.random.Generator) -> pd.DataFrame:
    """Return ten subjects at five visits, with five rows lost."""
    s, t = np.indices((10, 5)).reshape(2, -1)[:, np.sort(random.permutation(50)[5:])]
    labels = {"g": s, "visit": t, "third": t % 3, "plot": np.arange(s.size)}
    return pd.DataFrame({name: [f"k{k:02}" for k in own] for name, own in labels.items()}).assign(
        s=s,
        t=t,
        day=np.array([0, 2, 4, 7, 9])[t],
        hour=t + random.uniform(0, 0.9, s.size),
        x=random.normal(size=s.size),
    )


def dense_maximum(case: Case, data: Any, y: np.ndarray, truth: list[float], random: Any) -> float:
    """Return the highest restricted log-likelihood that the climbs reach."""
    columns, df = np.column_stack([np.ones(y.size), data.x, y]), y.size - 2

    def deviance(point: np.ndarray) -> float:
        try:
            root = linalg.cholesky(case.h(data, point), lower=True, check_finite=False)
        except linalg.LinAlgError:
            return 1e10
        whitened = linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        *of_x, of_y = 2 * np.log(np.abs(np.diag(np.linalg.qr(whitened, mode="r"))))
        return 2 * np.log(np.diag(root)).sum() + sum(of_x) + df * (of_y + np.log(2 * np.pi / df) + 1)

    starts = [np.add(truth, 0.01), *(random.uniform(*np.clip(case.box, -2, 2).T) for _ in range(STARTS))]
    return -min(optimize.minimize(deviance, start, bounds=case.box).fun for start in starts) / 2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--replicates", type=int, default=50, help="at each truth")
    options, random, failures = parser.parse_args(), np.random.default_rng(0), 0
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    frame = table(random)
    data = frame.to_records()  # Quicker to read than a frame.
    for name in options.cases:
        case = CASES[name]
        truths = [truth for truth in case.truths for _ in range(options.replicates)]
        ys = [
            np.linalg.cholesky(case.h(data, np.array(own, float))) @ random.normal(size=len(frame))
            for own in truths
        ]
        found = nj.Model(f"y ~ x{case.random}", frame, residual=case.residual).estimate_many(np.array(ys))
        gaps = np.array([dense_maximum(case, data, *pair, random) for pair in zip(ys, truths, strict=True)])
        gaps -= found.loglik
        missed, unconverged = np.flatnonzero(~(gaps < GAP)), np.flatnonzero(~found.converged)
        failures += missed.size + unconverged.size
        print(
            f"{name}: {gaps.size} data sets, {missed.size} missed (by {gaps.max():.1e} at most), "
            f"{unconverged.size} unconverged, {np.sum(gaps < -GAP)} above the yardstick",
            flush=True,
        )
        for index in np.union1d(missed, unconverged)[:5]:
            own = None if found.structure is None else found.structure[index]
            print(
                f"    truth {truths[index]}: {gaps[index]:.1e}, {found.converged[index]},",
                found.variances[index],
                own,
            )
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
