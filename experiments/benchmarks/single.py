"""One large fit from a frame, beside glmm and lme4: `python -m experiments.benchmarks.single CASE...`.

A case is a number of rows (three nested levels, ten covariates), or the path of lme4's InstEval data
as a CSV file. Each fit runs in a process of its own, on one core, so that memory can be measured.
On InstEval lme-python takes minutes: leave it out with `--peers glmm lme4`.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from experiments.benchmarks.common import best_time, pin_to_one_core, run_r

LME4 = """a <- commandArgs(TRUE); d <- read.csv(a[1]); suppressMessages(library(lme4))
t <- system.time(m <- lmer(as.formula(a[2]), d, control = lmerControl(calc.derivs = FALSE)))
cat(t[["elapsed"]], format(as.numeric(logLik(m)), digits = 15))"""


def load(case: str) -> tuple[str, Any]:
    """Return a formula and a pandas frame. Nested data has 1,000, 100 and 10 rows in a group, on average."""
    import numpy as np
    import pandas as pd

    if not case.isdigit():
        return "y ~ service + (1 | s) + (1 | d) + (1 | dept)", pd.read_csv(case).astype(
            {"y": float, "service": float}
        )
    rng, n = np.random.default_rng(1), int(case)
    columns, codes, y = {}, np.arange(n), rng.normal(size=n)
    for name, levels, variance in [("c", n // 10, 0.25), ("b", n // 100, 0.5), ("a", n // 1000, 1.0)]:
        below = codes.max() + 1
        codes = np.sort(np.r_[np.arange(levels), rng.integers(levels, size=below - levels)])[codes]
        columns[name] = codes
        y += rng.normal(scale=variance**0.5, size=levels)[codes]
    for j in range(10):
        columns[f"x{j}"] = rng.normal(size=n)
        y += columns[f"x{j}"]
    formula = f"y ~ {' + '.join(f'x{j}' for j in range(10))} + (1 | a) + (1 | b) + (1 | c)"
    return formula, pd.DataFrame({"y": y, **columns}, copy=False)


def megabytes(field: str) -> float:
    """Return a figure of this process's memory, as Linux reports it."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def ours(case: str) -> dict[str, float]:
    """Time a first fit and later ones. Memory is the peak beyond the data, JAX and its compiler included."""
    formula, frame = load(case)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak of making the data.
    before = megabytes("VmRSS")
    import nestedjax as nj

    fit, start = nj.fit, time.perf_counter()
    assert fit(formula, frame).converged
    first, peak = time.perf_counter() - start, megabytes("VmHWM")
    seconds, loglik = best_time(lambda: fit(formula, frame).loglik, 3)
    return {
        "first": first,
        "compiled": seconds,
        "peak_mb": peak,
        "beyond_data_mb": peak - before,
        "loglik": loglik,
    }


def glmm(case: str) -> tuple[float, float]:
    """Return glmm's seconds and log-likelihood."""
    from experiments.benchmarks import peers

    formula, frame = load(case)
    columns = peers.glmm_columns({name: frame[name].to_numpy() for name in frame})
    return best_time(lambda: peers.glmm_fit(formula, columns), 3)


def lme_python(case: str) -> tuple[float, float]:
    """Return lme-python's seconds, preparation included, and log-likelihood."""
    from experiments.benchmarks import peers

    formula, frame = load(case)
    columns = peers.polars_frame({name: frame[name].to_numpy() for name in frame})
    return best_time(lambda: peers.lme_python_fit(formula, columns), 1)


def lme4(case: str) -> tuple[float, float]:
    """Return lme4's seconds, without reading the data or checking derivatives, and log-likelihood."""
    formula, frame = load(case)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "data.csv"), index=False)
        seconds, loglik = run_r(LME4, path, formula)
    return seconds, loglik


def main() -> None:
    """Print a line of JSON for each case. Times are in seconds."""
    peers = {peer.__name__: peer for peer in (glmm, lme_python, lme4)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--peers", nargs="*", choices=list(peers), default=list(peers))
    arguments = parser.parse_args()
    pin_to_one_core()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for case in arguments.cases:
            row = pool.submit(ours, case).result()
            loglik = row.pop("loglik")
            for name in arguments.peers:
                row[name], theirs = pool.submit(peers[name], case).result()
                assert loglik >= theirs - 1e-4, f"below {name}"
                row[f"above_{name}"] = loglik - theirs
            print(
                json.dumps({"case": Path(case).name} | {key: float(f"{v:.3g}") for key, v in row.items()}),
                flush=True,
            )


if __name__ == "__main__":
    main()
