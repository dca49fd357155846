"""`cbind` of many responses, from a frame to `to_frame()`, beside a loop over each Rust peer, on one core.

Run as `python -m experiments.benchmarks.responses [RESPONSES]`. The peers fit a sample of the responses,
and give no degrees of freedom or p-values, which our time includes.
"""

import sys
import warnings
from typing import Any

from experiments.benchmarks.common import best_time, pin_to_one_core

RESPONSES, GROUPS, SIZE, SAMPLE = 20_000, 30, 4, 1000
TERMS = "x + (1 | a)"


def measure(count: int, missing: float) -> None:
    """Print one row of the table."""
    import numpy as np
    import pandas as pd

    import nestedjax as nj
    from experiments.benchmarks import peers

    rng = np.random.default_rng(1)
    a, x = np.arange(GROUPS).repeat(SIZE), rng.normal(size=GROUPS * SIZE)
    ys = x + rng.normal(size=(count, a.size)) + rng.normal(scale=0.5**0.5, size=(count, GROUPS))[:, a]
    ys[rng.random(ys.shape) < missing] = np.nan
    columns, sample = {"a": a, "x": x}, ys[:SAMPLE]
    data = pd.concat([pd.DataFrame(columns), pd.DataFrame(ys.T).add_prefix("gene")], axis=1)

    def ours() -> Any:
        with warnings.catch_warnings(action="ignore", category=nj.NestedjaxWarning):
            return nj.fit(f"cbind(gene*) ~ {TERMS}", data).to_frame()

    first, _ = best_time(ours, 1)
    seconds, table = best_time(ours, 10)
    logliks = table.groupby("response", sort=False)["loglik"].first().to_numpy()
    if missing:
        theirs = _with_gaps(columns, sample)
    else:
        passes = {"lme-python": peers.lme_python, "glmm": peers.glmm}
        runs = {name: make(f"y ~ {TERMS}", columns | {"y": ys[0]}, sample) for name, make in passes.items()}
        theirs = {name: min(run() for _ in range(5)) for name, run in runs.items()}
    for name, (_, found) in theirs.items():
        assert np.all(logliks[: len(found)] > np.array(found) - 1e-4), f"{name} found a higher likelihood"
    peer = min(theirs, key=lambda name: theirs[name][0])
    total = theirs[peer][0] * count
    times = f"{first:.1f} s | {1e3 * seconds:.0f} ms | {peer}, {total:.2f} s"
    print(f"| {missing:.0%} | {times} | {total / seconds:.1f} |")


def _with_gaps(columns: dict[str, Any], ys: Any) -> dict[str, tuple[float, list[float]]]:
    """Fit each response to the rows that it has. Cutting those rows out is not timed."""
    import numpy as np

    from experiments.benchmarks import peers

    own = [{name: values[~np.isnan(y)] for name, values in (columns | {"y": y}).items()} for y in ys]
    routes = {
        "lme-python": (peers.lme_python_fit, list(map(peers.polars_frame, own))),
        "glmm": (peers.glmm_fit, list(map(peers.glmm_columns, own))),
    }
    timed = {}
    for name, (fit, tables) in routes.items():
        with warnings.catch_warnings(action="ignore"):
            seconds, logliks = best_time(
                lambda fit=fit, tables=tables: [fit(f"y ~ {TERMS}", t) for t in tables], 3
            )
        timed[name] = seconds / len(ys), logliks
    return timed


if __name__ == "__main__":
    pin_to_one_core()
    print("| Missing | First call | Later calls | Fastest peer | Ratio |\n|--:|--:|--:|---|--:|")
    for share in (0, 0.05):
        measure(int(sys.argv[1]) if sys.argv[1:] else RESPONSES, share)
