"""REML refits on one design, beside the other packages: `python -m experiments.benchmarks.refits`.

Everything runs on one core. With `--cores`, nestedjax alone runs on all cores and then on one. The call is
first repeated until the tuned program has taken over, for `--settle` seconds at most.
"""

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

from experiments.benchmarks.common import CROSSED, FORMULAS, best_time, pin_to_one_core, workload

REPLICATES = {"W1": 2**18, "W2": 2**16, "W3": 2**15, "W4": 2**16, "crossed": 2**16, "crossed_gaps": 2**15}


def settle(work: Callable[[], Any], seconds: float) -> float:
    """Repeat a call until it runs on the tuned program, and return how long that took."""
    from nestedjax.methods import batch

    start = time.perf_counter()
    with mock.patch.object(batch, "solve_tuned", wraps=batch.solve_tuned) as tuned:
        while not tuned.called and time.perf_counter() - start < seconds:
            work()
    return time.perf_counter() - start


def on_all_cores(name: str, replicates: int, seed: int, cores: int, seconds: float) -> float:
    """Return the microseconds for each fit, in a new process that may use so many cores."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    import jax

    import nestedjax as nj

    jax.config.update("jax_enable_x64", True)
    columns, ys = workload(name, replicates, seed)
    work = partial(nj.Model(FORMULAS[name], columns).estimate_many, ys)
    settle(work, seconds)
    return best_time(work, 9)[0] / replicates * 1e6


def scaling(name: str, replicates: int, seed: int, seconds: float) -> dict[str, object]:
    """Time one workload on all cores and on one."""
    cores = len(os.sched_getaffinity(0))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        every, one = (
            pool.submit(on_all_cores, name, replicates, seed, own, seconds).result() for own in (cores, 1)
        )
    return {"workload": name, "cores": cores, "one_core": one, "all_cores": every, "ratio": one / every}


def measure(name: str, replicates: int, seed: int, seconds: float, rust_only: bool) -> dict[str, object]:
    """Time one workload. Times are in microseconds for each fit, unless a key says seconds."""
    import jax
    import numpy as np

    import nestedjax as nj
    from experiments.benchmarks import peers

    jax.config.update("jax_enable_x64", True)
    formula, (columns, ys) = FORMULAS[name], workload(name, replicates, seed)
    start = time.perf_counter()
    model = nj.Model(formula, columns)
    prepared = time.perf_counter() - start
    settled = settle(lambda: model.estimate_many(ys), seconds)
    estimate = model.estimate_many(ys)
    assert estimate.converged.all()
    on_device, total = jax.device_put(ys), jax.jit(lambda values: values.sum())

    def timed(work: Callable[[], object]) -> peers.Pass:
        return lambda: (best_time(work, 1)[0] / replicates, [])

    slow = [peers.lme4] if name in CROSSED else [peers.lme4, peers.statsmodels]
    others = [peers.lme_python, peers.glmm, *([] if rust_only else slow)]
    passes = {
        "read_once": timed(lambda: total(on_device).block_until_ready()),
        "nestedjax": timed(lambda: model.estimate_many(ys)),
        **{peer.__name__: peer(formula, columns, ys) for peer in others},
    }
    best = dict.fromkeys(passes, np.inf)
    for _ in range(5):  # By turns, so that a busy spell of the machine slows all alike.
        for key, run in passes.items():
            taken, logliks = run()
            assert np.all(estimate.loglik[: len(logliks)] >= np.array(logliks) - 1e-4), f"below {key}"
            best[key] = min(best[key], taken * 1e6)
    return {
        "workload": name,
        **best,
        "ratio": min(best[peer.__name__] for peer in others) / best["nestedjax"],
        "prepare_seconds": prepared,
        "seconds_until_tuned": settled,
    }


def main() -> None:
    """Print a line of JSON for each workload."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(REPLICATES))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--settle", type=float, default=90)
    parser.add_argument("--rust-only", action="store_true", help="leave out the slow peers")
    parser.add_argument("--cores", action="store_true")
    arguments = parser.parse_args()
    if not arguments.cores:
        pin_to_one_core()
    for name in arguments.workloads:
        job = name, arguments.replicates or REPLICATES[name], arguments.seed, arguments.settle
        row = scaling(*job) if arguments.cores else measure(*job, arguments.rust_only)
        print(
            json.dumps({key: float(f"{v:.3g}") if isinstance(v, float) else v for key, v in row.items()}),
            flush=True,
        )


if __name__ == "__main__":
    main()
