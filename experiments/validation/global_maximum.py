"""Are ML and REML fits at the global maximum? `python -m experiments.validation.global_maximum`.

Small lopsided designs, where several maxima are common, against a dense search of the textbook
likelihood in NumPy: a fine grid, then ever finer ones round each of its peaks. With correlated slopes,
three nested levels and crossed terms, `dense_search` takes the place of the grid.
"""

import argparse
from functools import partial
from unittest import mock

import jax
import numpy as np
from scipy import ndimage

import nestedjax as nj
from experiments.validation import dense_search
from nestedjax.methods import batch

KINDS = ("one-fold", "two-fold", "slopes", "three-fold", "crossed")
AXIS = np.r_[0, np.logspace(-4, 7, 111)]


def lopsided(rng: np.random.Generator, folds: int, replicates: int) -> tuple[str, dict, np.ndarray]:
    """Return a formula, a design of a few groups of very unequal sizes, and responses that strain it."""
    groups = rng.integers(3, 8)
    parent = np.arange(groups).repeat(
        rng.permutation(np.r_[rng.choice([1, 1, 2, 4], groups - 1), 3]) if folds == 2 else 1
    )
    sizes = rng.choice([1, 1, 1, 2, 3, 10, 25] if folds == 1 else [1, 1, 1, 2, 8], parent.size)
    sizes[rng.integers(sizes.size)] = 25 if folds == 1 else 12
    b = np.arange(parent.size).repeat(sizes)
    data = {"a": parent[b], "b": b}
    between = rng.normal(size=groups)[data["a"]] * rng.choice([0.3, 1, 5])
    data["x"] = between + rng.normal(size=b.size)

    def varied(*choices: float) -> np.ndarray:
        return rng.choice(choices, (replicates, 1))

    ys = (
        rng.normal(size=(replicates, b.size)) + varied(0, 0, 1, 3) * between
    )  # Slopes between and within differ.
    for codes in [data["a"], b][:folds]:
        ys += varied(0, 0.3, 1, 3) * rng.standard_t(3, (replicates, codes.max() + 1))[:, codes]
    return f"y ~ {rng.choice(['1', 'x'])} + (1 | {'a/b' if folds == 2 else 'a'})", data, ys


def dense_loglik(
    x: np.ndarray, patterns: list[np.ndarray], axes: list[np.ndarray], ys: np.ndarray, reml: bool
) -> np.ndarray:
    """Return the profiled log-likelihood on a product grid of ratios, (*grid, responses)."""
    n, p = x.shape
    if len(axes) == 2:  # Whiten by the inner term, which leaves a problem with one.
        values, vectors = np.linalg.eigh(patterns[1])
        tables = []
        for ratio in axes[1]:
            roots = np.sqrt(1 + ratio * np.where(values > 1e-9, values, 0))
            white = vectors.T / roots[:, None]
            table = dense_loglik(white @ x, [white @ patterns[0] @ white.T], axes[:1], ys @ white.T, reml)
            tables.append(table - np.log(roots).sum())
        return np.stack(tables, axis=1)
    values, vectors = np.linalg.eigh(patterns[0])
    weights = 1 / (1 + axes[0][:, None] * np.where(values > 1e-13 * values[-1], values, 0))
    x, ys = vectors.T @ x, ys @ vectors
    weighted = weights[:, None] * x.T
    xx, xy, df = weighted @ x, weighted @ ys.T, n - p * reml
    rss = weights @ ys.T**2 - np.sum(xy * np.linalg.solve(xx, xy), axis=1)
    log_dets = reml * np.linalg.slogdet(xx)[1] - np.log(weights).sum(axis=1)
    return -(log_dets[:, None] + df * (1 + np.log(2 * np.pi * rss / df))) / 2


def shortfalls(
    formula: str, data: dict, ys: np.ndarray, method: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how far each fit is below the dense search, whether it converged, and the number of peaks."""
    estimate = nj.Model(formula, data).estimate_many(ys, method)
    x = np.column_stack([np.ones(len(data["x"])), data["x"]][: 1 + ("~ x" in formula)])
    patterns = [1.0 * (data[name][:, None] == data[name]) for name in ("ab" if "/" in formula else "a")]
    table = dense_loglik(x, patterns, [AXIS] * len(patterns), ys, method == "reml")
    peaks = table >= ndimage.maximum_filter(table, (3,) * len(patterns) + (1,), mode="nearest")
    best = table.reshape(-1, len(ys)).max(axis=0)
    ours = np.log10(np.maximum(estimate.variances[:, :-1] / estimate.variances[:, -1:], 1e-4))
    counts = np.ones(len(ys), int)
    for *place, k in np.argwhere(peaks):
        elsewhere = np.abs(np.log10(np.maximum(AXIS[place], 1e-4)) - ours[k]).max() > 0.15
        counts[k] += elsewhere
        if elsewhere and table[(*place, k)] > estimate.loglik[k] - 0.05:
            axes = [np.linspace(AXIS[max(i - 1, 0)], AXIS[min(i + 1, AXIS.size - 1)], 15) for i in place]
            for _ in range(3):
                zoomed = dense_loglik(x, patterns, axes, ys[k : k + 1], method == "reml")[..., 0]
                top = np.unravel_index(zoomed.argmax(), zoomed.shape)
                axes = [
                    np.linspace(a[max(i - 1, 0)], a[min(i + 1, 14)], 15)
                    for a, i in zip(axes, top, strict=True)
                ]
            best[k] = max(best[k], zoomed.max())
    return best - estimate.loglik, estimate.converged, counts


def searched(
    formula: str, data: dict, zs: list, ys: np.ndarray, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each fit is below the random search, and whether it converged."""
    estimate = nj.Model(formula, data).estimate_many(ys, method)
    return dense_search.highest(data, zs, ys, method == "reml") - estimate.loglik, estimate.converged


def main() -> None:
    """Print the counts of misses, and fail if there is one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS, help=f"any of {', '.join(KINDS)}")
    parser.add_argument("--designs", type=int, default=10, help="for each kind")
    parser.add_argument("--replicates", type=int, help="500 by default, or 128 with three ratios")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--tuned", action="store_true", help="use the program of long jobs, which is slow to compile"
    )
    arguments = parser.parse_args()
    if arguments.tuned:
        mock.patch.multiple(batch, _LOOK=-1, is_tuned=lambda *_: True).start()
    jax.config.update("jax_enable_x64", True)
    rng, failures = np.random.default_rng(arguments.seed), 0
    for kind in arguments.kinds:
        if kind in KINDS[:2]:
            check, make = (
                shortfalls,
                partial(lopsided, rng, 1 + KINDS.index(kind), arguments.replicates or 500),
            )
        else:
            check, make = searched, partial(dense_search.strained, rng, kind, arguments.replicates or 128)
        cases = [make() for _ in range(arguments.designs)]
        for method in ("ml", "reml"):
            gap, converged, *peaks = np.concatenate([check(*case, method) for case in cases], axis=1)
            missed, unconverged = np.sum(~(gap <= 1e-6)), np.sum(converged == 0)
            second = f"{np.sum(peaks[0] > 1)} with a second peak, " if peaks else ""
            print(
                f"{kind} {method}: {gap.size} fits, {second}{missed} below the dense search by more than "
                f"1e-6 (worst {gap.max():.1e}), {unconverged} unconverged",
                flush=True,
            )
            failures += missed + unconverged
    raise SystemExit(int(failures > 0))


if __name__ == "__main__":
    main()
