"""Running sums of a study's replicates, and the measures of Morris, White and Crowther (2019).

Sums are of deviations from the truth, in float64, and blocks of replicates add. Monte-Carlo standard
errors come from the delta method with the sample's own moments: normal theory would understate them for
skewed estimates of variances.
"""

from typing import NamedTuple

import numpy as np

from nestedjax.simulation.replicate import Findings

KEPT_FAILURES = 10
# The measures of each table of results.
MEASURES = {
    "results": (
        *("bias", "empirical_se", "model_se", "mse", "relative_efficiency", "difference"),
        *("zero", "negative", "unconverged"),
    ),
    "intervals": ("coverage", "width", "unbounded"),
    "tests": ("rejection",),
}

# Checkpoints store these sums by name, one entry for each row of the results.
Tally = dict[str, np.ndarray]
# A measure and its Monte-Carlo standard error.
Measured = tuple[np.ndarray, np.ndarray]


class Targets(NamedTuple):
    """What outcomes are judged against.

    Attributes:
        truth: The true value of each estimate.
        baseline: For each estimate, the position of the first method's estimate of that parameter.
        covered: The value that each interval should cover.
        alpha: The level of each test.
    """

    truth: np.ndarray
    baseline: np.ndarray
    covered: np.ndarray
    alpha: np.ndarray


def tally(outcome: Findings, targets: Targets, first: int) -> Tally:
    """Sum a block of replicates, of which the first has this index."""
    outcome = Findings(*(np.asarray(part, np.float64) for part in outcome))
    fitted = np.isfinite(outcome.estimates)
    bounded = ~np.isnan(outcome.lows) & ~np.isnan(outcome.highs)
    tested = ~np.isnan(outcome.p_values)
    covered = targets.covered[:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        width = outcome.highs - outcome.lows
        return {
            "replicates": np.array([fitted.shape[1]], float),
            **_estimate_sums(outcome.estimates, fitted, targets),
            **_moments("squared_error", outcome.squared_errors, fitted & np.isfinite(outcome.squared_errors)),
            "intervals": _count(bounded),
            "covered": _count((outcome.lows <= covered) & (covered <= outcome.highs)),
            **_moments("width", width, np.isfinite(width)),
            "tests": _count(tested),
            "rejected": _count(outcome.p_values <= targets.alpha[:, None]),
            "failures": _first_failures(np.concatenate([fitted, bounded, tested]), first),
        }


def empty_tally(targets: Targets) -> Tally:
    """Return the sums of no replicates."""
    sizes = [targets.truth.size] * 2 + [targets.covered.size] * 2 + [targets.alpha.size]
    return tally(Findings(*(np.zeros((size, 0)) for size in sizes)), targets, 0)


def merge(earlier: Tally, later: Tally) -> Tally:
    """Return the sums of two blocks together."""
    merged = {name: earlier[name] + later[name] for name in earlier}
    merged["failures"] = np.sort(np.hstack([earlier["failures"], later["failures"]]))[:, :KEPT_FAILURES]
    return merged


def count_of(sums: Tally) -> int:
    """Return the number of replicates."""
    return int(sums["replicates"][0])


def measures(sums: Tally) -> dict[str, Measured]:
    """Return every measure, with NaN where there is none."""
    with np.errstate(all="ignore"):
        n = sums["error_count"]
        squared_error, squared_error_mcse = _mean(*_stored(sums, "squared_error"))
        return {
            "bias": _mean(*_stored(sums, "error")),
            "empirical_se": _spread(sums),
            "model_se": (np.sqrt(squared_error), squared_error_mcse / (2 * np.sqrt(squared_error))),
            "mse": _mean(n, sums["error_squares"], sums["error_fourths"]),
            "relative_efficiency": _efficiency(sums),
            "difference": _mean(*_stored(sums, "difference")),
            "zero": _share(sums["zero"], n),
            "negative": _share(sums["negative"], n),
            "unconverged": _share(sums["replicates"] - n, sums["replicates"]),
            "coverage": _share(sums["covered"], sums["intervals"]),
            "width": _mean(*_stored(sums, "width")),
            "unbounded": _share(sums["intervals"] - sums["width_count"], sums["intervals"]),
            "rejection": _share(sums["rejected"], sums["tests"]),
        }


def _estimate_sums(estimates: np.ndarray, fitted: np.ndarray, targets: Targets) -> Tally:
    error = _only(estimates - targets.truth[:, None], fitted)
    square = error * error
    sums = {
        **_moments("error", error, fitted),
        "error_cubes": _dot(square, error),
        "error_fourths": _dot(square, square),
        "zero": _count(estimates == 0),
        "negative": _count(estimates < 0),
    }
    later = np.flatnonzero(targets.baseline != np.arange(targets.baseline.size))
    base = targets.baseline[later]
    both = fitted[later] & fitted[base]
    own, other = _only(square[later], both), _only(square[base], both)
    paired = {
        **_moments("difference", error[later] - error[base], both),
        **_moments("own_loss", own, both),
        **_moments("baseline_loss", other, both),
        "loss_products": _dot(own, other),
    }
    for name, values in paired.items():
        sums[name] = np.zeros(targets.baseline.size)
        sums[name][later] = values
    return sums


def _only(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return values if usable.all() else np.where(usable, values, 0)


def _count(flags: np.ndarray) -> np.ndarray:
    # Along an axis, count_nonzero is ten times slower.
    return np.array([np.count_nonzero(row) for row in flags], float)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # BLAS would round differently with the number of its threads.
    return np.einsum("ij,ij->i", left, right)


def _moments(name: str, values: np.ndarray, usable: np.ndarray) -> Tally:
    values = _only(values, usable)
    return {
        f"{name}_count": _count(usable),
        f"{name}_sum": values.sum(1),
        f"{name}_squares": _dot(values, values),
    }


def _stored(sums: Tally, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return sums[f"{name}_count"], sums[f"{name}_sum"], sums[f"{name}_squares"]


def _first_failures(usable: np.ndarray, first: int) -> np.ndarray:
    """Return the first indices that failed in each row, padded with infinity."""
    indices = np.full((len(usable), KEPT_FAILURES), np.inf)
    for row in np.flatnonzero(~usable.all(axis=1)):
        found = np.flatnonzero(~usable[row])[:KEPT_FAILURES]
        indices[row, : found.size] = first + found
    return indices


def _mean(n: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Measured:
    mean = total / n
    return mean, np.sqrt(np.maximum(squares / n - mean**2, 0) / (n - 1))


def _share(hits: np.ndarray, n: np.ndarray) -> Measured:
    share = hits / n
    return share, np.sqrt(share * (1 - share) / n)


def _spread(sums: Tally) -> Measured:
    n = sums["error_count"]
    m1, m2, m3, m4 = (sums[f"error_{power}"] / n for power in ("sum", "squares", "cubes", "fourths"))
    variance = np.maximum(m2 - m1**2, 0)
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    mcse = np.sqrt(np.maximum(fourth - variance**2, 0) / (n - 1) / (4 * variance))
    return np.sqrt(variance * n / (n - 1)), np.where((variance == 0) & (n > 1), 0, mcse)


def _efficiency(sums: Tally) -> Measured:
    """Return the baseline's MSE over a method's, on the replicates where both have an estimate."""
    n, own, own_squares = _stored(sums, "own_loss")
    _, baseline, baseline_squares = _stored(sums, "baseline_loss")
    ratio = baseline / own
    scatter = baseline_squares - 2 * ratio * sums["loss_products"] + ratio**2 * own_squares
    return ratio, np.sqrt(np.maximum(scatter, 0) * n / (n - 1)) / own
