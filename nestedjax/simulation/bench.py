"""Timing REML refits of the workloads on one device, and checking their answers against the CPU's."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any

import jax
import numpy as np

from nestedjax.design.design import Design
from nestedjax.fitting.fit import Fit
from nestedjax.methods.batch import chunk_size
from nestedjax.methods.catalogue import bind
from nestedjax.methods.tuned import solve_tuned, tuned_size
from nestedjax.model.model import Model
from nestedjax.runtime.chunks import ACCELERATOR_FLOATS, power_of_two_below, usable_cores
from nestedjax.runtime.waiting import waiting
from nestedjax.simulation.workloads import FORMULAS, workload

# The largest difference from the CPU's estimates that passes, in their standard deviations.
TOLERANCES = {"float64": 1e-4, "float32": 0.05}
CHECKED = 200
_ON_A_CPU = 2**14
_PASSES, _SECONDS = 3, 0.5  # A row takes at least so many of each.


def measure(
    name: str, device: Any, dtypes: Sequence[str], chunk_sizes: Sequence[int], responses: int | None
) -> Iterator[dict[str, Any]]:
    """Yield a row for each precision and chunk size. Without sizes, try the usual one and two beside it."""
    design = Model(FORMULAS[name], workload(name, 1)[0])._design
    usual_count = _ON_A_CPU if device.platform == "cpu" else power_of_two_below(ACCELERATOR_FLOATS / design.n)
    ys = workload(name, responses or usual_count)[1]
    middle = chunk_size(design, len(ys))
    near = [min(tuned_size(design, size), len(ys)) for size in (max(middle // 4, 1), middle, 4 * middle)]
    usual, sizes = near[1], sorted({min(size, len(ys)) for size in chunk_sizes or near})
    trials = [_Trial(design, device, dtype, size) for dtype, size in product(dtypes, sizes)]
    with waiting(f"{name}: compiling"), ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(lambda trial: trial.run(ys[: trial.size]), trials))
    with waiting(f"{name}: fitting on the CPU"):
        expected = _one_by_one(design, ys[:CHECKED])
    for trial in trials:
        with waiting(f"{name}: timing {trial.dtype} in chunks of {trial.size:,}"):
            figures = trial.judge(ys.astype(trial.dtype), expected)
        setting = {"dtype": trial.dtype, "chunk": trial.size, "usual": trial.size == usual}
        yield {"workload": name, "responses": len(ys), **setting, **figures}


class _Trial:
    """One precision and one chunk size."""

    def __init__(self, design: Design, device: Any, dtype: str, size: int) -> None:
        self._design, self._device, self.dtype, self.size = design, device, dtype, size
        self._failure: str | None = None
        with jax.enable_x64(True):
            self._estimator = jax.device_get(bind(design, "reml"))

    def run(self, ys: np.ndarray) -> tuple[float, Any]:
        """Return the seconds from responses on the host to estimates there, and those."""
        start = time.perf_counter()
        try:
            with jax.enable_x64(self.dtype == "float64"), jax.default_device(self._device):
                solution = solve_tuned(
                    self._design, self._estimator, ys.astype(self.dtype, copy=False), self.size
                )
        except jax.errors.JaxRuntimeError as error:
            self._failure = (
                "out of memory" if "RESOURCE_EXHAUSTED" in str(error) else str(error).partition("\n")[0]
            )
            solution = None
        return time.perf_counter() - start, solution

    def judge(self, ys: np.ndarray, expected: np.ndarray) -> dict[str, Any]:
        """Time the best of a few passes, and compare the first estimates with the expected ones."""
        times: list[float] = []
        while self._failure is None and (len(times) < _PASSES or sum(times) < _SECONDS):
            seconds, solution = self.run(ys)
            times.append(seconds)
        if self._failure is not None:
            return {"fits_per_second": None, "unconverged": None, "difference": None, "check": self._failure}
        found = np.hstack([solution.coef, *self._design.split(solution.components)])[: len(expected)]
        converged = solution.converged[: len(expected)]
        gaps = (np.abs(found - expected) / expected.std(axis=0))[converged]
        difference = float(gaps.max()) if converged.mean() > 0.9 else np.nan
        return {
            "fits_per_second": len(ys) / min(times),
            "unconverged": int(np.count_nonzero(~solution.converged)),
            "difference": difference,
            "check": "agrees" if difference <= TOLERANCES[self.dtype] else "DIFFERS",
        }


def _one_by_one(design: Design, ys: np.ndarray) -> np.ndarray:
    """Fit in float64 on the CPU, by the program of a single fit, which is none of those that are timed."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        fits = [Fit(design, y, "reml", {}) for y in ys]
    return np.array(
        [[*fit.coef.values(), *fit.variances.values(), *fit.covariances.values()] for fit in fits]
    )
