"""The time of each non-iterative method for one data set of a batch, over that of REML, on one core.

All methods share one pass over the rows, which is most of the time of a small fit. So each is timed twice:
whole, through `estimate_many`, and alone, on responses that have had that pass, as in a study.

Run `python -m experiments.benchmarks.estimators [WORKLOAD ...]`. It exits with 1 if a method alone is slower.
"""

import sys
from collections.abc import Callable
from typing import Any

from experiments.benchmarks.common import FORMULAS, best_time, pin_to_one_core, workload

REPLICATES = {"W1": 65_536, "W2": 8192, "W3": 8192}
PASSES = 7


def ratio(own: Callable[[], Any], peer: Callable[[], Any]) -> tuple[float, float]:
    """Time two jobs by turns, and return the best seconds of the first, and those over the second's."""
    turns = [(best_time(own, 1)[0], best_time(peer, 1)[0]) for _ in range(PASSES)]
    mine, theirs = map(min, zip(*turns, strict=True))
    return mine, mine / theirs


def compare(name: str) -> list[str]:
    """Print a line for each method that applies to a workload, and return those that are slower than REML."""
    import jax

    import nestedjax as nj
    from nestedjax.methods.batch import chunk_size
    from nestedjax.methods.catalogue import METHODS, bind

    data, ys = workload(name, REPLICATES[name])
    model, slower = nj.Model(FORMULAS[name], data), []
    design = model._design
    problem, size = jax.device_put(design.problem()), chunk_size(design, len(ys))
    reduce = jax.jit(jax.vmap(problem.reduce))
    chunks = [reduce(ys[start : start + size]) for start in range(0, len(ys), size)]
    solve = jax.jit(jax.vmap(lambda own, given, response: own(given, response), in_axes=(None, None, 0)))

    def jobs(method: str) -> list[Callable[[], Any]]:
        options: dict[str, Any] = {"prior": 0.5} if method == "gls" else {}
        estimator = jax.device_put(bind(design, method, **options))
        return [
            lambda: model.estimate_many(ys, method, **options),
            lambda: [jax.block_until_ready(solve(estimator, problem, chunk)) for chunk in chunks],
        ]

    reml, each = jobs("reml"), 1e6 / len(ys)
    for method, about in METHODS.items():
        if method != "ml_cubic" and (about.likelihood or "max_iterations" in about.options):
            continue
        try:
            whole, alone = map(ratio, jobs(method), reml)
        except nj.InputError:
            continue
        print(
            f"{name}  {method:<19}whole {whole[0] * each:6.2f} µs, {whole[1]:.2f} of REML's;"
            f"  alone {alone[0] * each:6.2f} µs, {alone[1]:.2f} of REML's"
        )
        if alone[1] > 1:
            slower.append(f"{method} on {name}")
    return slower


def main() -> int:
    """Compare on the workloads that the command line names, or on all."""
    pin_to_one_core()
    import jax

    jax.config.update("jax_enable_x64", True)
    slower = [method for name in sys.argv[1:] or REPLICATES for method in compare(name)]
    print(f"Slower than REML: {', '.join(slower) or 'none'}")
    return bool(slower)


if __name__ == "__main__":
    sys.exit(main())
