"""A parametric bootstrap of the dialyzer fit on one core, beside lme4's bootMer. Compiling counts.

Run as `python -m experiments.benchmarks.bootstrap [REPLICATES FOR LME4]`. With fewer than 10,000 for lme4,
its time is scaled up in proportion. Each side is timed from a fitted model to the replicates of its
coefficients and variances, with no compilation cache.
"""

import sys
import time

from experiments.benchmarks.common import pin_to_one_core, run_r

REPLICATES = 10_000
FORMULA = "y ~ x + (1 | dialyzer)"
BOOTMER = """
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
fit <- lmer(as.formula(given[2]), read.csv(given[1]))
estimates <- function(refit) c(fixef(refit), (getME(refit, "theta") * sigma(refit))^2, sigma(refit)^2)
took <- system.time(draws <- bootMer(fit, estimates, nsim = as.integer(given[3]), seed = 1))
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]], apply(draws$t, 2, sd), "\\n")
"""


def main() -> None:
    """Print both times, their ratio, and both sides' bootstrap standard errors."""
    pin_to_one_core()
    import jax
    import numpy as np

    import nestedjax as nj
    from nestedjax.examples import example_path

    jax.config.update("jax_enable_compilation_cache", False)
    file, count = example_path("dialyzers"), int(sys.argv[1]) if sys.argv[1:] else REPLICATES
    fit = nj.fit(FORMULA, file)
    start = np.array([time.perf_counter(), time.process_time()])
    draws = fit.bootstrap(REPLICATES)
    ours = [time.perf_counter(), time.process_time()] - start
    assert draws.converged.all()
    printed = np.array(run_r(BOOTMER, file, FORMULA, count))
    theirs = printed[:2] * REPLICATES / count
    for clock, own, other in zip(("wall", "CPU"), ours, theirs, strict=True):
        print(
            f"{clock}: nestedjax {own:.2f} s, bootMer {other:.1f} s (from {count:,}), ratio {other / own:.1f}"
        )
    print("standard errors, nestedjax:", np.hstack([draws.coef, draws.variances]).std(axis=0, ddof=1))
    print("standard errors, bootMer:  ", printed[2:])


if __name__ == "__main__":
    main()
