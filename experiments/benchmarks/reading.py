"""Time reading a CSV file beside pandas.read_csv, and a frame in memory to model arrays.

Run: python experiments/benchmarks/reading.py [ROWS]
Each figure is the least CPU time of three turns. "Read" is the file parsed and checked, as pandas.read_csv
parses it; "to arrays" also codes the groups and builds the model matrix.
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nestedjax.data.reading import load
from nestedjax.formula.frame import build_frame

COVARIATES = [f"x{number}" for number in range(10)]
WIDE = f"y ~ {' + '.join(COVARIATES)} + (1 | a/b/c)"
NARROW = "y ~ x0 + (1 | a/b)"


def nested_data(n_rows: int) -> pd.DataFrame:
    """Draw three nested groupings, ten covariates and a response, in random order."""
    rng = np.random.default_rng(0)
    innermost = rng.integers(n_rows // 5, size=n_rows)
    groups = {"a": innermost // 200, "b": innermost // 10, "c": innermost}
    return pd.DataFrame(groups | {name: rng.normal(size=n_rows) for name in ["y", *COVARIATES]})


def cpu_seconds(*jobs: Callable[[], object]) -> list[float]:
    """Run the jobs in turn, three times, and return each one's best."""
    best = [np.inf] * len(jobs)
    for _ in range(3):
        for position, job in enumerate(jobs):
            start = time.process_time()
            job()
            best[position] = min(best[position], time.process_time() - start)
    return best


def main(n_rows: int) -> None:
    """Print the timings."""
    data = nested_data(n_rows)
    narrow = data[["a", "b", "x0", "y"]]
    labelled = narrow.round(4).assign(a="site " + data["a"].astype(str), b="pen " + data["b"].astype(str))
    files = [
        ("14 columns, 4 decimals", data.round(4), WIDE, {}),
        ("4 columns, 17 digits", narrow, NARROW, {}),
        ("4 columns, text labels", labelled, NARROW, {}),
        ("the same, with semicolons and decimal commas", labelled, NARROW, {"sep": ";", "decimal": ","}),
    ]
    print(f"| File of {n_rows:,} rows | pandas, s | Read, ratio | To arrays, ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name, frame, formula, dialect in files:
            frame.to_csv(path, index=False, **dialect)
            np.testing.assert_allclose(build_frame(formula, path).y, frame["y"], rtol=1e-10)
            peer, read, built = cpu_seconds(
                partial(pd.read_csv, path, **dialect),
                partial(load, path),
                partial(build_frame, formula, path),
            )
            print(f"| {name} | {peer:.2f} | {read / peer:.1f} | {built / peer:.1f} |")

    (seconds,) = cpu_seconds(partial(build_frame, WIDE, data))
    tracemalloc.start()
    matrix_bytes = build_frame(WIDE, data).x.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    print(
        f"\nFrom a frame: {seconds:.2f} s, and a peak of {peak / 1e6:.0f} MB for an X of "
        f"{matrix_bytes / 1e6:.0f}"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
