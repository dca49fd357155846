"""A power curve on sleepstudy's design, on one core, beside the same loop in lmerTest. Compiling counts.

Run as `python -m experiments.benchmarks.power [REPLICATES FOR LMERTEST]`. The curve has 8 sizes with 5,000
replicates each, and Satterthwaite's F test of the slope. lmerTest runs fewer at each size, 50 by default,
and its time is scaled up in proportion. Each side is timed from a fitted pilot, with no compilation cache.
"""

import io
import os
import subprocess
import sys
import time

from experiments.benchmarks.common import pin_to_one_core, run_r

REPLICATES = 5000
SIZES = [8, 12, 18, 24, 30, 40, 50, 60]
EFFECT = 3.0
FORMULA = "Reaction ~ Days + (Days | Subject)"
LOOP = """
suppressMessages(library(lmerTest))
given <- commandArgs(TRUE)
formula <- as.formula(given[1])
pilot <- lmer(formula, sleepstudy)
root <- chol(VarCorr(pilot)$Subject)
set.seed(1)
power <- function(subjects) {
  d <- expand.grid(Days = 0:9, Subject = factor(seq_len(subjects)))
  mean(replicate(as.integer(given[2]), {
    u <- (matrix(rnorm(2 * subjects), subjects) %*% root)[d$Subject, ]
    d$Reaction <- fixef(pilot)[1] + u[, 1] + (as.numeric(given[3]) + u[, 2]) * d$Days +
      rnorm(nrow(d), sd = sigma(pilot))
    suppressMessages(suppressWarnings(anova(lmer(formula, d))))[["Pr(>F)"]] <= 0.05
  }))
}
took <- system.time(powers <- sapply(as.integer(given[-(1:3)]), power))
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]], powers, "\\n")
"""


def main() -> None:
    """Print both times, their ratio, and both curves."""
    pin_to_one_core()
    os.environ["NESTEDJAX_CACHE"] = "off"
    import numpy as np
    import pandas as pd

    import nestedjax as nj

    count = int(sys.argv[1]) if sys.argv[1:] else 50
    export = ["Rscript", "-e", "write.csv(lme4::sleepstudy, row.names = FALSE)"]
    pilot = nj.fit(FORMULA, pd.read_csv(io.BytesIO(subprocess.check_output(export))))
    start = np.array([time.perf_counter(), time.process_time()])
    curve = nj.simulate_power(
        pilot, ["Days"], {"Subject": SIZES}, coef={"Days": EFFECT}, replicates=REPLICATES
    )
    ours = [time.perf_counter(), time.process_time()] - start
    printed = np.array(run_r(LOOP, FORMULA, count, EFFECT, *SIZES))
    for clock, own, other in zip(("wall", "CPU"), ours, printed[:2] * REPLICATES / count, strict=True):
        print(f"{clock}: ours {own:.2f} s, lmerTest {other:.0f} s (from {count:,}), ratio {other / own:.0f}")
    print("power, nestedjax:", np.array(curve.power), f"({sum(curve.failed)} fits failed)")
    print("power, lmerTest: ", printed[2:])


if __name__ == "__main__":
    main()
