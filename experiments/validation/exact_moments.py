"""Exact biases and mean squared errors against 200,000 replicates, drawn in NumPy.

Run `python -m experiments.validation.exact_moments`. It prints each difference in Monte-Carlo standard
errors, and exits with 1 if any is beyond the bound that a right formula passes 99 times in 100.
"""

import sys
from collections.abc import Iterator

import jax
import numpy as np
from scipy import special

import nestedjax as nj

REPLICATES = 200_000
COEF, VARIANCES = np.array([1.0, 0.5, -0.5]), np.array([0.8, 0.4, 1.2])
PRIOR = {"prior": [2.0, 0.1]}  # Far from the true ratios, so that the biases are not zero.
QUADRATIC = [
    ("anova", {}),
    ("henderson3", {}),
    ("seely", {}),
    ("seely", {"invariant": False}),
    *((method, PRIOR) for method in ("minque", "minqe", "aue", "chaubey", "one_step_ml")),
]

# What is compared, its exact value, and its value in each replicate.
Comparison = tuple[str, float, np.ndarray]


def two_fold(rng: np.random.Generator) -> Iterator[Comparison]:
    """Compare the quadratic estimators, in an unbalanced design with covariates at two levels."""
    parent = np.repeat(np.arange(7), [2, 4, 1, 3, 2, 4, 3])
    b = np.repeat(np.arange(parent.size), rng.integers(1, 6, parent.size))
    a = parent[b]
    x, w = rng.normal(size=b.size) + rng.normal(size=7)[a], rng.normal(size=7)[a]
    model = nj.Model("y ~ x + w + (1 | a/b)", {"a": a, "b": b, "x": x, "w": w})
    ys = COEF[0] + COEF[1] * x + COEF[2] * w
    for codes, variance in zip((a, b, np.arange(b.size)), VARIANCES, strict=True):
        ys = ys + rng.normal(scale=variance**0.5, size=(REPLICATES, codes.max() + 1))[:, codes]
    for method, options in QUADRATIC:
        exact = jax.device_get(nj.exact_moments(model, nj.Params(COEF, VARIANCES), method, **options))
        errors = model.estimate_many(ys, method, **options).variances - VARIANCES
        label = method + (", not invariant" if "invariant" in options else "")
        for k, name in enumerate(model.variance_names):
            yield f"{label}: bias of {name}", exact.bias[k], errors[:, k]
            yield f"{label}: MSE of {name}", exact.mse[k], errors[:, k] ** 2


def one_way(rng: np.random.Generator) -> Iterator[Comparison]:
    """Compare the intra-block estimators of a mean, and of a slope."""
    a = np.repeat(np.arange(6), [1, 1, 2, 3, 8, 12])
    model = nj.Model("y ~ x + (1 | a)", {"a": a, "x": rng.normal(size=a.size) + rng.normal(size=6)[a]})
    for icc in (0.0, 0.4):
        ys = icc**0.5 * rng.normal(size=(REPLICATES, 6))[:, a]
        ys += (1 - icc) ** 0.5 * rng.normal(size=ys.shape)
        for method in ("combined", "maximin"):
            errors = model.estimate_many(ys, method).coef
            for k, name in enumerate(model.coef_names):
                exact = nj.intra_block(model, name).variance(icc, method)
                yield f"{method}, icc {icc}: MSE of {name}", exact, errors[:, k] ** 2


def main() -> int:
    """Print every comparison."""
    jax.config.update("jax_enable_x64", True)
    rng, scores = np.random.default_rng(0), []
    print(f"{'':<42}{'exact':>10}{'simulated':>11}{'z':>7}")
    for design in (two_fold, one_way):
        for label, exact, draws in design(rng):
            scores.append((draws.mean() - exact) / draws.std() * REPLICATES**0.5)
            print(f"{label:<42}{exact:10.5f}{draws.mean():11.5f}{scores[-1]:7.2f}")
    worst, bound = np.abs(scores).max(), -special.ndtri(0.005 / len(scores))
    print(f"{len(scores)} comparisons; the largest |z| is {worst:.2f}, and the bound is {bound:.2f}.")
    return int(not worst <= bound)


if __name__ == "__main__":
    sys.exit(main())
