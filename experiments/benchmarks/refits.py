"""REML refits on one design, beside the other packages: `python -m experiments.benchmarks.refits`.

Everything runs on one core, unless `--all-cores` lets nestedjax use the machine (or its GPU).
"""

import argparse
import json
import time
from collections.abc import Callable

from experiments.benchmarks.common import FORMULAS, best_time, pin_to_one_core, workload

REPLICATES = {"W1": 2**18, "W2": 2**16, "W3": 2**15, "sleepstudy": 2**15}


def sleepstudy(replicates: int) -> tuple[str, dict, object]:
    """Return the design of lme4's sleepstudy data, 18 subjects on 10 days, and responses like its own."""
    import numpy as np

    rng = np.random.default_rng(1)
    subject, days = np.indices((18, 10)).reshape(2, -1)
    effects = rng.multivariate_normal([251.4, 10.5], [[612.1, 9.6], [9.6, 35.1]], (replicates, 18))
    ys = effects[:, subject, 0] + effects[:, subject, 1] * days + rng.normal(0, 25.6, (replicates, 180))
    columns = {"y": ys[0], "Days": days.astype(float), "Subject": subject}
    return "y ~ Days + (Days | Subject)", columns, np.ascontiguousarray(ys)


def measure(name: str, replicates: int) -> dict[str, object]:
    """Time one workload. Times are in microseconds for each fit, unless a key says seconds."""
    import jax
    import numpy as np

    import nestedjax as nj
    from experiments.benchmarks import peers

    formula, columns, ys = (
        sleepstudy(replicates) if name == "sleepstudy" else (FORMULAS[name], *workload(name, replicates))
    )
    start = time.perf_counter()
    model = nj.Model(formula, columns)
    prepared = time.perf_counter()
    estimate = model.estimate_many(ys)
    first_call = time.perf_counter() - prepared
    assert estimate.converged.all()
    on_device, total = jax.device_put(ys), jax.jit(lambda values: values.sum())

    def timed(work: Callable[[], object]) -> peers.Pass:
        return lambda: (best_time(work, 1)[0] / replicates, [])

    others = [peers.lme_python, peers.glmm, peers.lme4, peers.statsmodels]
    passes = {
        "read_once": timed(lambda: total(on_device).block_until_ready()),
        "nestedjax": timed(lambda: model.estimate_many(ys)),
        **{peer.__name__: peer(formula, columns, ys) for peer in others},
    }
    best = dict.fromkeys(passes, np.inf)
    for _ in range(5):  # By turns, so that a busy spell of the machine slows all alike.
        for key, run in passes.items():
            seconds, logliks = run()
            assert np.all(estimate.loglik[: len(logliks)] >= np.array(logliks) - 1e-4), f"below {key}"
            best[key] = min(best[key], seconds * 1e6)
    return {
        "workload": name,
        **best,
        "ratio": min(best[peer.__name__] for peer in others) / best["nestedjax"],
        "prepare_seconds": prepared - start,
        "compile_seconds": first_call - best["nestedjax"] * replicates / 1e6,
    }


def main() -> None:
    """Print a line of JSON for each workload."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(REPLICATES))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--all-cores", action="store_true")
    arguments = parser.parse_args()
    if not arguments.all_cores:
        pin_to_one_core()
    import jax

    jax.config.update("jax_enable_x64", True)
    for name in arguments.workloads:
        row = measure(name, arguments.replicates or REPLICATES[name])
        print(
            json.dumps({key: float(f"{v:.3g}") if isinstance(v, float) else v for key, v in row.items()}),
            flush=True,
        )


if __name__ == "__main__":
    main()
