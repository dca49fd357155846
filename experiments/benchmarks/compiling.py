"""What compiling costs: `python -m experiments.benchmarks.compiling`. One core, and no cache on disk."""

import os
import time

from experiments.benchmarks.common import FORMULAS, pin_to_one_core, workload
from experiments.benchmarks.single import megabytes


def main() -> None:
    """Print compile times of wide and deep models beside W3's, then count compilations over many sizes."""
    pin_to_one_core()
    os.environ["NESTEDJAX_CACHE"] = "off"
    import jax
    import numpy as np

    import nestedjax as nj

    jax.config.update("jax_enable_x64", True)
    rng, compilations = np.random.default_rng(0), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: (
            compilations.append(seconds) if event.endswith("backend_compile_duration") else None
        )
    )
    w3, ys = workload("W3", 128)
    n = ys.shape[1]
    wide = w3 | {f"z{j}": rng.normal(size=n) for j in range(49)}
    deep, codes = dict(w3), np.arange(n)
    for level in "fedcba":
        deep[level] = codes = np.cumsum(rng.random(n) < 0.5)[codes]
    models = {
        "W3": (FORMULAS["W3"], w3),
        "50 columns": (f"y ~ {' + '.join(f'z{j}' for j in range(49))} + (1 | a/b)", wide),
        "6 levels": ("y ~ x1 + x2 + (1 | a/b/c/d/e/f)", deep),
    }
    nj.fit(FORMULAS["W1"], workload("W1", 1)[0])  # Imports, and XLA's own start.
    for name, (formula, data) in models.items():
        model = nj.Model(formula, data)
        for call, work in [("fit", (nj.fit, formula, data)), ("estimate_many", (model.estimate_many, ys))]:
            clock = [time.perf_counter()]
            for _ in range(2):
                assert np.all(work[0](*work[1:]).converged)
                clock.append(time.perf_counter())
            print(f"{name}, {call}: {2 * clock[1] - clock[0] - clock[2]:.1f} s to compile", flush=True)

    compiled = 0
    for count, groups in enumerate(rng.permutation(np.arange(5, 205)), start=1):
        a = np.arange(groups).repeat(rng.integers(2, 12, groups))
        data = {
            "a": a,
            "x": rng.normal(size=a.size),
            "y": rng.normal(size=a.size) + rng.normal(size=groups)[a],
        }
        before = len(compilations)
        nj.fit("y ~ x + (1 | a)", data)
        compiled += len(compilations) > before
        if count % 50 == 0:
            print(
                f"{count} fits of different sizes: {compiled} compiled, {megabytes('VmRSS'):.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
