"""What dependence is left in the residuals: their autocorrelation in time, and their variogram in space."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nestedjax.design.design import Design
from nestedjax.errors import InputError

_MOST_PAIRS = 2_000_000


def is_spatial(design: Design) -> bool:
    """Tell whether distance suits the errors' structure better than lag."""
    residual = design.frame.residual
    return residual is not None and any(part.kind == "exp" for part in residual.correlations)


def autocorrelation(design: Design, residuals: dict[str, np.ndarray], lags: int) -> dict[str, Any]:
    """Return columns with each kind of residual's mean product at each lag, over its mean square."""
    groups, axes = _positions(design)
    if len(axes) > 1 and is_spatial(design):
        raise InputError("Places in space have no order, and so no lags. Use the variogram.")
    rows = []
    for name, times in axes.items():
        others = [groups, *(own for other, own in axes.items() if other != name)]
        series = np.unique(others, axis=1, return_inverse=True)[1].ravel()
        order = np.lexsort((times, series))
        series, times, step = series[order], times[order], 1
        if is_spatial(design):  # Uneven times count by their order.
            name, times = f"order of {name}", np.arange(len(times))
        elif (gaps := np.diff(times)[np.diff(series) == 0]).size:
            step = int(np.gcd.reduce(gaps.astype(np.int64)))
        keys = (times - times.min()).astype(np.int64)
        keys += series * (keys.max() + step * lags + 1)
        for lag in range(step, step * lags + 1, step):
            later = np.minimum(np.searchsorted(keys, keys + lag), len(keys) - 1)
            if (paired := keys[later] == keys + lag).any():
                first, second = order[paired], order[later[paired]]
                values = [np.mean(own[first] * own[second]) / np.mean(own**2) for own in residuals.values()]
                rows.append([name, lag, len(first), *values])
    if not rows:
        raise InputError(
            f"No two rows of a group are within {lags} steps. Give more lags, or use the variogram."
        )
    return dict(
        zip(["along", "lag", "pairs", *residuals], map(np.array, zip(*rows, strict=True)), strict=True)
    )


def variogram(design: Design, residuals: dict[str, np.ndarray], bins: int) -> dict[str, Any]:
    """Return columns with each kind of residual's semivariance (Matheron 1963), by distance within groups."""
    groups, axes = _positions(design)
    if len(groups) == groups.max() + 1:
        raise InputError("No group has two rows, so there is no variogram.")
    first, second = np.hstack(list(_pairs(groups)))
    distances = np.sqrt(sum((own[first] - own[second]) ** 2 for own in axes.values()))
    distinct, classes = np.unique(distances.round(9), return_inverse=True)
    if len(distinct) > bins:  # The farthest pairs are few, and all at the edges.
        near = distances <= np.quantile(distances, 0.75)
        first, second, distances = first[near], second[near], distances[near]
        classes = np.unique(np.ceil(distances / distances.max() * bins), return_inverse=True)[1]
    pairs = np.bincount(classes)
    halves = {name: (own[first] - own[second]) ** 2 / 2 for name, own in residuals.items()}
    means = {
        name: np.bincount(classes, own) / pairs for name, own in {"distance": distances, **halves}.items()
    }
    return {
        "along": np.full(len(pairs), " + ".join(axes)),
        "distance": means["distance"],
        "pairs": pairs,
    } | means


def _positions(design: Design) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return each row's group, and its coordinates: those of the errors' structure, or its place in order."""
    residual, groups, axes = design.frame.residual, np.zeros(design.n, int), dict[str, np.ndarray]()
    if residual is not None and residual.correlations:
        groups = groups if residual.groups is None else np.asarray(residual.groups.codes)
        for part in residual.correlations:
            columns: Any = part.columns
            if part.kind != "cs" or len(residual.correlations) > 1:
                values = [columns[0].codes] if part.coordinates is None else part.coordinates.T
                axes |= dict(zip(part.names, np.asarray(values, float), strict=True))
    elif design.terms:
        groups = max(design.terms, key=lambda term: term.partition.count).partition.codes
    if not axes:
        axes["order of rows"] = np.argsort(np.argsort(groups, kind="stable")).astype(float)
    return groups, axes


def _pairs(groups: np.ndarray) -> Iterator[np.ndarray]:
    """Yield all pairs of rows within groups or, of too many, a random sample."""
    order, total = np.lexsort((np.random.default_rng(0).random(len(groups)), groups)), 0
    for gap in range(1, np.bincount(groups).max()):
        pairs = np.stack([order[:-gap], order[gap:]])
        pairs = pairs[:, groups[pairs[0]] == groups[pairs[1]]]
        yield pairs
        if (total := total + pairs.shape[1]) > _MOST_PAIRS:
            return
