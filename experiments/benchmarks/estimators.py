"""The time of each non-iterative method for one data set of a batch, over that of REML, on one core.

Run `python -m experiments.benchmarks.estimators [WORKLOAD ...]`. It exits with 1 if a method is the slower.
"""

import sys
from functools import partial

from experiments.benchmarks.common import FORMULAS, best_time, pin_to_one_core, workload

REPLICATES = {"W1": 131_072, "W2": 16_384, "W3": 16_384}


def compare(name: str) -> list[str]:
    """Print a line for each method that applies to a workload, and return those that are slower than REML."""
    import nestedjax as nj
    from nestedjax.analysis.methods import METHODS

    data, ys = workload(name, REPLICATES[name])
    model, slower = nj.Model(FORMULAS[name], data), []
    reml = partial(model.estimate_many, ys, "reml")
    reml()
    for method, about in METHODS.items():
        if method != "ml_cubic" and (about.likelihood or "max_iterations" in about.options):
            continue
        run = partial(model.estimate_many, ys, method, prior=0.5 if method == "gls" else None)
        try:
            run()
        except nj.InputError:
            continue
        (own, _), (peer, _) = best_time(run), best_time(reml)
        each = 1e6 / len(ys)
        print(f"{name}  {method:<19}{own * each:7.2f} µs  reml {peer * each:6.2f} µs  ratio {own / peer:.2f}")
        if own > peer:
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
