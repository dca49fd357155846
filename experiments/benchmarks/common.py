"""The workloads, and what every benchmark needs. Imports no JAX, so that a benchmark can pin itself first."""

import os
import subprocess
import time
from collections.abc import Callable
from typing import Any

FORMULAS = {
    "W1": "y ~ x1 + (1 | a)",
    "W2": "y ~ x1 + x2 + (1 | a)",
    "W3": "y ~ x1 + x2 + (1 | a/b)",
    "W4": "y ~ x1 + (x1 | a)",
    "crossed": "y ~ x1 + (1 | a) + (1 | b)",
    "crossed_gaps": "y ~ x1 + (1 | a) + (1 | b)",
}


def pin_to_one_core() -> None:
    """Keep this process, its libraries and its children on one core. Call it before importing them."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name in ("RAYON_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
        os.environ[name] = "1"


def workload(name: str, replicates: int, seed: int = 1) -> tuple[dict[str, Any], Any]:
    """Return a workload's columns, with the first response as `y`, and all responses, (replicates, n).

    W1 is 17 groups of 4 rows; W2, 100 groups of 2 to 20; W3, 30 groups of 2 to 6 subgroups of 1 to 8; W4,
    18 subjects on 10 days. The crossed design is 10 × 8 × 2, and with gaps it has lost a tenth of its rows.
    """
    import numpy as np

    rng = np.random.default_rng(seed)
    if name == "W4":
        a, x1 = np.arange(18).repeat(10), np.tile(np.arange(10.0), 18)
        intercept, slope = rng.normal(size=(2, replicates, 18))[:, :, a]
        ys = 10 + 0.4 * x1 + intercept + 0.23 * slope * x1 + rng.normal(size=(replicates, a.size))
        return {"y": ys[0], "x1": x1, "a": a}, np.ascontiguousarray(ys)
    if name.startswith("crossed"):
        kept = np.sort(rng.permutation(160)[: 144 if name == "crossed_gaps" else 160])
        columns = dict(zip("ab", np.indices((10, 8, 2)).reshape(3, -1)[:, kept], strict=False))
    elif name == "W3":
        parent = np.arange(30).repeat(rng.integers(2, 7, 30))
        b = np.arange(parent.size).repeat(rng.integers(1, 9, parent.size))
        columns = {"a": parent[b], "b": b}
    else:
        sizes = np.full(17, 4) if name == "W1" else rng.integers(2, 21, 100)
        columns = {"a": np.arange(sizes.size).repeat(sizes)}
    groupings, a = list(columns.values()), columns["a"]
    mean = np.ones(a.size)
    for covariate in ["x1", "x2"] if "x2" in FORMULAS[name] else ["x1"]:
        columns[covariate] = rng.normal(size=a.size) + rng.normal(size=a.max() + 1)[a]
        mean += columns[covariate]
    ys = rng.normal(size=(replicates, a.size)) + mean
    for codes, variance in zip(groupings, (0.5, 0.25), strict=False):
        ys += rng.normal(scale=variance**0.5, size=(replicates, codes.max() + 1))[:, codes]
    return {"y": ys[0], **columns}, ys


def best_time(work: Callable[[], Any], passes: int = 5) -> tuple[float, Any]:
    """Return the seconds of the quickest pass, and the last result."""
    seconds = []
    for _ in range(passes):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def run_r(script: str, *arguments: object) -> list[float]:
    """Run R code, and return the numbers on the last line that it prints."""
    command = ["Rscript", "-e", script, *map(str, arguments)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [float(word) for word in printed.strip().splitlines()[-1].split()]
