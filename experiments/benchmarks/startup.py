"""The whole process of `nestedjax fit` on the dialyzer data, beside Rscript with lmerTest.

Each prints its summary with Satterthwaite's tests. A cold run starts with an empty compilation cache,
and a warm one with the cache of an earlier run. Both find Python's bytecode, as after `pip install`.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time

from nestedjax.examples import example_path

ROUNDS = 7
FORMULA = "y ~ x + (1 | dialyzer)"
R_SCRIPT = f"suppressMessages(library(lmerTest)); summary(lmer({FORMULA}, read.csv(commandArgs(TRUE))))"


def run(command: list[str], **variables: str) -> tuple[float, str]:
    """Return the seconds from start to exit, and what was printed."""
    tuning = ("JAX_", "XLA_", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(tuning)}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment | variables, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, done.stdout


def main() -> None:
    data, ours = str(example_path("dialyzers")), [sys.executable, "-m", "nestedjax"]
    fit = [*ours, "fit", data, FORMULA]
    seconds: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for index in range(ROUNDS + 1):
            variables = {"PYTHONPYCACHEPREFIX": folder, "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax{index}"}
            results = {
                "Rscript with lmerTest": run(["Rscript", "-e", R_SCRIPT, data]),
                "nestedjax fit, cold": run(fit, **variables),
                "nestedjax fit, warm": run(fit, **variables),
                "nestedjax --help": run([*ours, "--help"], **variables),
            }
            criteria = [re.findall(r"REML criterion[^:]*: ([\d.]+)", text) for _, text in results.values()]
            assert criteria[0] and criteria[0] == criteria[1] == criteria[2], criteria
            for name, (taken, _) in results.items():
                seconds.setdefault(name, []).append(taken)
    # The first round writes the bytecode and fills the system's file cache.
    medians = {name: statistics.median(times[1:]) for name, times in seconds.items()}
    print(f"Median of {ROUNDS} interleaved runs; REML criterion {criteria[0][0]} in both programs")
    for name, median in medians.items():
        print(f"{name:24}{median:6.2f} s{median / medians['Rscript with lmerTest']:6.2f} × R")


if __name__ == "__main__":
    main()
