"""The four designs on which refits are timed, with simulated responses. This module imports no JAX."""

import numpy as np

FORMULAS = {
    "W1": "y ~ x1 + (1 | a)",
    "W2": "y ~ x1 + x2 + (1 | a)",
    "W3": "y ~ x1 + x2 + (1 | a/b)",
    "W4": "y ~ x1 + (x1 | a)",
}


def workload(name: str, replicates: int, seed: int = 1) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return a workload's columns, with the first response as `y`, and all responses, (replicates, n).

    W1 is 17 groups of 4 rows; W2, 100 groups of 2 to 20; W3, 30 groups of 2 to 6 subgroups of 1 to 8; W4,
    18 subjects on 10 days.
    """
    rng = np.random.default_rng(seed)
    if name == "W4":
        a, x1 = np.arange(18).repeat(10), np.tile(np.arange(10.0), 18)
        intercept, slope = rng.normal(size=(2, replicates, 18))[:, :, a]
        ys = 10 + 0.4 * x1 + intercept + 0.23 * slope * x1 + rng.normal(size=(replicates, a.size))
        return {"y": ys[0], "x1": x1, "a": a}, np.ascontiguousarray(ys)
    if name == "W3":
        parent = np.arange(30).repeat(rng.integers(2, 7, 30))
        b = np.arange(parent.size).repeat(rng.integers(1, 9, parent.size))
        groupings = {"a": parent[b], "b": b}
    else:
        sizes = np.full(17, 4) if name == "W1" else rng.integers(2, 21, 100)
        groupings = {"a": np.arange(sizes.size).repeat(sizes)}
    return with_responses(groupings, ["x1"] if name == "W1" else ["x1", "x2"], replicates, rng)


def with_responses(
    groupings: dict[str, np.ndarray], covariates: list[str], replicates: int, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Add covariates to one or two groupings, and draw responses with variances 0.5, 0.25 and 1."""
    a, columns = groupings["a"], dict(groupings)
    mean = np.ones(a.size)
    for covariate in covariates:
        columns[covariate] = rng.normal(size=a.size) + rng.normal(size=a.max() + 1)[a]
        mean += columns[covariate]
    ys = rng.normal(size=(replicates, a.size)) + mean
    for codes, variance in zip(groupings.values(), (0.5, 0.25), strict=False):
        ys += rng.normal(scale=variance**0.5, size=(replicates, codes.max() + 1))[:, codes]
    return {"y": ys[0], **columns}, ys
