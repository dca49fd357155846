"""What a user waits for, beside the peer's same job: `python -m experiments.benchmarks.whole_jobs [JOB ...]`.

Each job is a new process on all cores, with its imports and its compiling. A cold run has an empty cache of
programs. A warm one has the cache that the same job left on data from another seed. Making the data is not
timed, and Python's bytecode is cached. A figure is the median of the rounds.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmarks.common import FORMULAS, workload

REFITS = 10_000
JOBS = ("W1", "W2", "W3", "W4", "sitting", "one", "study")
SITTING = [
    *[(f"y ~ {fixed} + (1 | a)", "reml") for fixed in ("1", "x1")],
    *[(f"y ~ {fixed} + (1 | a)", "ml") for fixed in ("x1", "x1 + x2")],
    ("y ~ x1 * x2 + (1 | a)", "reml"),
    *[("y ~ x1 + x2 + (1 | a/b)", method) for method in ("reml", "ml")],
    ("y ~ x1 + x2 + (x1 | a)", "reml"),
]

# A refit job reads a folder of columns, and prints its first log-likelihoods.
_LOAD = """import sys, numpy as np
folder, formula = sys.argv[1:]
columns, ys = dict(np.load(f"{folder}/columns.npz")), np.load(f"{folder}/ys.npy")
"""
_REFITS = {
    "nestedjax": """import jax, nestedjax as nj
jax.config.update("jax_enable_x64", True)
estimate = nj.Model(formula, columns).estimate_many(ys)
assert estimate.converged.all()
logliks = estimate.loglik.tolist()
""",
    "lme-python": """import lme_python, polars
frame = polars.DataFrame({k: c.astype(str) if c.dtype.kind == "i" else c for k, c in columns.items()})
prepared = lme_python.prepare_lmer(formula, frame)
logliks = [prepared.fit(y=y.tolist(), reml=True).log_likelihood for y in ys]
""",
    "glmm": """import glmm, pandas, warnings
warnings.simplefilter("ignore")
columns = {k: pandas.Categorical(c.astype(str)) if c.dtype.kind == "i" else c for k, c in columns.items()}
options = dict(reml=True, satterthwaite=False, anova_test="Wald")
logliks = [glmm.fit(columns | {"y": y}, formula, **options).loglik for y in ys]
""",
}
# The other peer takes several times as long, as `refits` shows.
_FASTEST = {"W1": "lme-python", "W2": "lme-python", "W3": "glmm", "W4": "glmm"}
_SITTING = f"""import sys, nestedjax as nj
for formula, method in {SITTING}:
    print(nj.fit(formula, sys.argv[1], method))
"""
_STUDY = """import sys, numpy as np, nestedjax as nj
rng = np.random.default_rng(1)
sizes = [(f"{groups} of {rows}", np.full(groups, rows)) for groups in (20, 5, 10, 40) for rows in (5, 10)]
sizes += [(f"{groups} uneven", rng.integers(2, 12, groups)) for groups in (20, 5, 10, 40)]
models = {
    name: nj.Model("y ~ 1 + (1 | a)", {"a": np.arange(own.size).repeat(own)})
    for name, own in sizes[: int(sys.argv[1])]
}
truths = {ratio: nj.Params([0.0], [ratio, 1.0]) for ratio in (0.1, 0.5, 2.0)}
print(nj.monte_carlo(models, truths, ["reml", "ml", "anova"], replicates=10_000, progress=False))
"""


def run(command: list, cache: Path | None = None) -> tuple[float, str]:
    """Return the seconds from start to exit, and what was printed."""
    tuning = ("JAX_", "XLA_", "NESTEDJAX_CACHE", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(tuning)}
    environment["NESTEDJAX_CACHE"] = str(cache or "off")
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - start, done.stdout


def prepare(job: str, seed: int, folder: Path, python: str) -> tuple[list, list]:
    """Write a job's data, and return our command and the peer's."""
    folder.mkdir()
    if job in _FASTEST:
        columns, ys = workload(job, REFITS, seed)
        np.savez(folder / "columns.npz", **columns)
        np.save(folder / "ys.npy", ys)
        ours, theirs = (
            _LOAD + _REFITS[name] + "print(logliks[:100])" for name in ("nestedjax", _FASTEST[job])
        )
        return [python, "-c", ours, folder, FORMULAS[job]], [
            sys.executable,
            "-c",
            theirs,
            folder,
            FORMULAS[job],
        ]
    columns, path = workload("W3", 1, seed)[0], folder / "data.csv"
    np.savetxt(
        path, np.column_stack(list(columns.values())), "%.17g", ",", header=",".join(columns), comments=""
    )
    models = SITTING if job == "sitting" else SITTING[1:2]
    fits = [f"print(summary(lmer({formula}, d, REML = {method[0] == 'r':d})))" for formula, method in models]
    script = "; ".join(["suppressMessages(library(lmerTest))", "d <- read.csv(commandArgs(TRUE))", *fits])
    ours = ["-c", _SITTING, path] if job == "sitting" else ["-m", "nestedjax", "fit", path, models[0][0]]
    return [python, *ours], ["Rscript", "-e", script, path]


def require_agreement(job: str, ours: str, theirs: str) -> None:
    """Fail unless our log-likelihoods reach the peer's, or the summaries show the same REML criteria."""
    if job in _FASTEST:
        assert np.all(np.array(json.loads(ours)) >= np.array(json.loads(theirs)) - 1e-4), job
        return
    found = [np.array(re.findall(r"REML criterion[^:]*: ([\d.]+)", text), float) for text in (ours, theirs)]
    assert found[0].size and np.allclose(*found, rtol=0, atol=0.11), found


def measure(job: str, folder: Path, python: str, rounds: int, seed: int) -> dict[str, float]:
    """Return a job's seconds, and our speed as a multiple of the peer's."""
    earlier, _ = prepare(job, seed + 1, folder / "earlier", python)
    ours, theirs = prepare(job, seed, folder / "data", python)
    run(earlier, folder / "left")  # This also writes the bytecode.
    times: dict[str, list[float]] = {"peer": [], "cold": [], "warm": []}
    for number in range(rounds):
        warm = shutil.copytree(folder / "left", folder / f"warm{number}")
        results = {"peer": run(theirs), "cold": run(ours, folder / f"cold{number}"), "warm": run(ours, warm)}
        for name, (seconds, printed) in results.items():
            require_agreement(job, printed, results["peer"][1])
            times[name].append(seconds)
    medians = {name: statistics.median(own) for name, own in times.items()}
    return medians | {f"{name}_speed": medians["peer"] / medians[name] for name in ("cold", "warm")}


def measure_study(folder: Path, python: str, rounds: int) -> dict[str, float]:
    """Return the cold seconds of a study on one design and on twelve, and their ratio."""
    times = [
        [run([python, "-c", _STUDY, count], folder / f"{count}-{number}")[0] for count in ("1", "12")]
        for number in range(rounds)
    ]
    one, twelve = np.median(times, axis=0)
    return {"one_design": one, "twelve_designs": twelve, "ratio": twelve / one}


def main() -> None:
    """Print a line of JSON for each job."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--python", default=sys.executable, help="runs nestedjax; the peers run on this one")
    options = parser.parse_args()
    for job in options.jobs:
        with tempfile.TemporaryDirectory() as name:
            settings = Path(name), options.python, options.rounds
            row = measure_study(*settings) if job == "study" else measure(job, *settings, options.seed)
        print(json.dumps({"job": job} | {key: float(f"{own:.3g}") for key, own in row.items()}), flush=True)


if __name__ == "__main__":
    main()
