"""The workloads, and what every benchmark needs. Imports no JAX, so that a benchmark can pin itself first."""

import os
import subprocess
import time
from collections.abc import Callable
from typing import Any

CROSSED = {"crossed": 160, "crossed_gaps": 144}
FORMULAS = {
    "W1": "y ~ x1 + (1 | a)",
    "W2": "y ~ x1 + x2 + (1 | a)",
    "W3": "y ~ x1 + x2 + (1 | a/b)",
    "W4": "y ~ x1 + (x1 | a)",
} | dict.fromkeys(CROSSED, "y ~ x1 + (1 | a) + (1 | b)")


def pin_to_one_core() -> None:
    """Keep this process, its libraries and its children on one core. Call it before importing them."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name in ("RAYON_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
        os.environ[name] = "1"


def workload(name: str, replicates: int, seed: int = 1) -> tuple[dict[str, Any], Any]:
    """Return a workload's columns, with the first response as `y`, and all responses, (replicates, n).

    The crossed design is 10 × 8 × 2, and with gaps it has lost a tenth of its rows.
    """
    import numpy as np

    from nestedjax.simulation import workloads

    if name not in CROSSED:
        return workloads.workload(name, replicates, seed)
    rng = np.random.default_rng(seed)
    a, b, _ = np.indices((10, 8, 2)).reshape(3, -1)[:, np.sort(rng.permutation(160)[: CROSSED[name]])]
    return workloads.with_responses({"a": a, "b": b}, ["x1"], replicates, rng)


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
