"""A search of the textbook likelihood in NumPy, for designs with three ratios.

The covariance of a term's effects is L Lᵀ, so that every point is admissible. The search takes the best of
many random points on each face of the cone, and improves each by random steps that shrink.
"""

import itertools

import numpy as np

POINTS, STEPS, FACES = 400, 120, 3


def strained(rng: np.random.Generator, kind: str, replicates: int) -> tuple[str, dict, list, np.ndarray]:
    """Return a formula, a small lopsided design, each random column's Z, and responses that strain it."""
    groups = rng.integers(4, 9)
    if kind == "slopes":
        a = np.arange(groups).repeat(rng.permutation(np.r_[rng.choice([2, 2, 3, 5], groups - 1), 14]))
        data, random = {"a": a}, "(x | a)"
    elif kind == "three-fold":
        of_b = np.arange(groups).repeat(rng.permutation(np.r_[rng.choice([1, 1, 2], groups - 1), 3]))
        of_c = np.arange(of_b.size).repeat(rng.permutation(np.r_[rng.choice([1, 1, 2], of_b.size - 1), 3]))
        c = np.arange(of_c.size).repeat(rng.permutation(np.r_[rng.choice([1, 1, 2, 4], of_c.size - 1), 8]))
        data, random = {"a": of_b[of_c[c]], "b": of_c[c], "c": c}, "(1 | a/b/c)"
    else:
        counts = {"a": groups, "b": rng.integers(3, 6), "c": 3}
        data = {
            name: rng.permutation(np.r_[np.arange(k), rng.choice(k, 36 - k, p=rng.dirichlet(np.ones(k)))])
            for name, k in counts.items()
        }
        random = "(1 | a) + (1 | b) + (1 | c)"
    zs = [np.eye(codes.max() + 1)[codes] for codes in data.values()]
    between = rng.normal(size=groups)[data["a"]] * rng.choice([0.3, 1, 3])
    data["x"] = between + rng.normal(size=between.size)
    ys = rng.normal(size=(replicates, between.size)) + rng.choice([0, 0, 1, 3], (replicates, 1)) * between
    effects = [
        rng.choice([0, 0.3, 1, 3], (replicates, 1)) * rng.standard_t(3, (replicates, len(z.T))) for z in zs
    ]
    if kind == "slopes":  # Some have huge variances and a correlation near ±1.
        zs.append(zs[0] * data["x"][:, None])
        own, tied = (rng.choice(among, (replicates, 1)) for among in ([0, 0.01, 0.3, 1], [-1, 0, 0, 0.5]))
        effects[0] *= rng.choice([1, 1, 1, 1000], (replicates, 1))
        effects.append(own * rng.standard_t(3, effects[0].shape) + tied * effects[0])
    return f"y ~ x + {random}", data, zs, ys + sum(u @ z.T for u, z in zip(effects, zs, strict=True))


def loglik(x: np.ndarray, zs: list, roots: np.ndarray, ys: np.ndarray, reml: bool) -> np.ndarray:
    """Return the profiled log-likelihood at (k, 3) roots, of (k or 1, responses, n) responses."""
    scale = roots[:, :, None, None]
    if len(zs) == 2:
        z = np.concatenate([scale[:, 0] * zs[0] + scale[:, 1] * zs[1], scale[:, 2] * zs[1]], axis=2)
    else:
        z = np.concatenate([scale[:, k] * own for k, own in enumerate(zs)], axis=2)
    # Penalised least squares by QR, which keeps its digits at huge ratios.
    (count, n, q), p = z.shape, x.shape[1]
    stacked = np.zeros((count, n + q, q + p))
    stacked[:, :n, :q], stacked[:, :n, q:], stacked[:, n:, :q] = z, x, np.eye(q)
    basis, triangle = np.linalg.qr(stacked)
    left = (ys @ basis[:, :n]) @ basis.mT
    left[..., :n] -= ys
    logs, df = 2 * np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2))), n - p * reml
    log_dets = logs[:, : q + p * reml].sum(axis=1, keepdims=True)
    return -(log_dets + df * (1 + np.log(2 * np.pi * np.sum(left**2, axis=-1) / df))) / 2


def highest(data: dict, zs: list, ys: np.ndarray, reml: bool) -> np.ndarray:
    """Return the highest log-likelihood that the search finds for each response."""
    rng, x = np.random.default_rng(0), np.column_stack([np.ones(len(data["x"])), data["x"]])
    faces = np.array(list(itertools.product([0, 1], repeat=3)))
    if len(zs) == 2:  # The sign of the correlation counts.
        faces = np.vstack([faces, [[1, -1, 0], [1, -1, 1]]])
    points = faces[:, None] * 10 ** rng.uniform(-1.3, 2, (len(faces), POINTS, 3))
    table = np.array([loglik(x, zs, own, ys[None], reml) for own in points])
    results = []
    for face in np.argsort(table.max(axis=1), axis=0)[-FACES:]:
        each = np.arange(len(ys))
        place = table[face, :, each].argmax(axis=1)
        roots, best, step = points[face, place], table[face, place, each], np.full((len(ys), 1), 0.3)
        for _ in range(STEPS):
            tried = roots + step * rng.normal(size=roots.shape) * (np.abs(roots) + 0.1) * faces[face]
            values = loglik(x, zs, tried, ys[:, None], reml)[:, 0]
            better = (values > best)[:, None]
            roots, best = np.where(better, tried, roots), np.fmax(values, best)
            step = np.minimum(step * np.where(better, 1.5, 0.88), 1)
        results.append(best)
    return np.max(results, axis=0)
