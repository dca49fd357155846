"""Structured covariances beside nlme and mmrm, on one core.

    python -m experiments.benchmarks.structured [refits] [trial] [field] --rscript PATH --reference FOLDER

`refits` reads the designs of three cases from the folder of reference data. The R that is named needs the
packages nlme and mmrm.
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

from experiments.benchmarks.common import best_time, pin_to_one_core

# For each design: its file, our model, and each peer's fit of the data frame `d`.
REFITS = {
    "fev_us": (
        "fev.csv",
        "FEV1 ~ RACE + SEX + ARMCD * AVISIT",
        "us(AVISIT | USUBJID)",
        {
            "mmrm": "mmrm::mmrm(FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID), d)",
            "nlme": "gls(FEV1 ~ RACE + SEX + ARMCD * AVISIT, d, corSymm(form = ~ VISITN | USUBJID), "
            "varIdent(form = ~ 1 | AVISIT), control = glsControl(apVar = FALSE))",
        },
    ),
    "ovary_ar1_gaps": (
        "ovary_gaps.csv",
        "follicles ~ s + c + (1 | Mare)",
        "ar1(day | Mare)",
        {"nlme": "lme(follicles ~ s + c, d, ~ 1 | Mare, corAR1(form = ~ day | Mare), control = quiet)"},
    ),
    "orthodont_diag": (
        "orthodont.csv",
        "distance ~ age * Sex + (age | Subject)",
        "diag(Sex)",
        {
            "nlme": "lme(distance ~ age * Sex, d, ~ age | Subject, weights = varIdent(form = ~ 1 | Sex), "
            "control = quiet)"
        },
    ),
}
LOOP = """a <- commandArgs(TRUE); library(nlme); quiet <- lmeControl(apVar = FALSE, returnObject = TRUE)
d <- read.csv(a[1], stringsAsFactors = TRUE); ys <- read.table(a[2])
one <- function(y) { d[[a[3]]] <- y; as.numeric(logLik(suppressWarnings(%s))) }
t <- replicate(%d, system.time(found <<- sapply(ys, one))[["elapsed"]])
cat(min(t) / length(ys), format(found, digits = 15))"""
REPLICATES, BY_PEERS = 16_384, 20


def by_peer(rscript: str, call: str, data: Any, response: str, ys: Any, passes: int) -> tuple[float, Any]:
    """Return a peer's seconds for each fit, and its log-likelihoods."""
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{name}" for name in ("data.csv", "ys.txt", "loop.R")]
        data.to_csv(paths[0], index=False)
        np.savetxt(paths[1], np.transpose(ys))
        Path(paths[2]).write_text(LOOP % (call, passes))
        printed = subprocess.run(
            [rscript, paths[2], *paths[:2], response], check=True, capture_output=True, text=True
        )
    seconds, *logliks = map(float, printed.stdout.splitlines()[-1].split())
    return seconds, np.array(logliks)


def refits(options: argparse.Namespace) -> None:
    """Refit responses that are drawn from each design's own fit."""
    import jax
    import numpy as np
    import pandas as pd

    import nestedjax as nj

    for name, (file, formula, residual, peers) in REFITS.items():
        response = formula.split()[0]
        data = pd.read_csv(options.reference / "structured" / file).dropna(subset=response)
        fit = nj.fit(formula, data, residual=residual)
        keys = jax.random.split(jax.random.key(options.seed), REPLICATES)
        ys, start = np.asarray(jax.vmap(fit.model.simulate, (0, None))(keys, fit.params)), time.perf_counter()
        while time.perf_counter() - start < options.warm:
            fit.model.estimate_many(ys)
        seconds, ours = best_time(lambda fit=fit, ys=ys: fit.model.estimate_many(ys), 3)
        print(f"{name}: {seconds / REPLICATES * 1e6:.0f} µs a refit, {np.sum(~ours.converged)} unconverged")
        for peer, call in peers.items():
            theirs, logliks = by_peer(options.rscript, call, data, response, ys[:BY_PEERS], 3)
            gaps = ours.loglik[:BY_PEERS] - logliks
            print(
                f"    {peer}: {theirs * 1e3:.1f} ms, {theirs / seconds * REPLICATES:.0f} times ours; our "
                f"log-likelihood is higher by {gaps.min():.1e} to {gaps.max():.1e}",
                flush=True,
            )


def trial(options: argparse.Namespace) -> None:
    """Fit one MMRM of 10,000 subjects at 8 visits, of whom 6% drop out at each."""
    import numpy as np
    import pandas as pd

    import nestedjax as nj

    random, (subject, visit) = np.random.default_rng(options.seed), np.indices((10_000, 8)).reshape(2, -1)
    lags, spread = np.abs(np.subtract.outer(range(8), range(8))), np.linspace(1, 2, 8)
    errors = random.multivariate_normal(
        np.zeros(8), (0.3 + 0.7 * 0.7**lags) * np.outer(spread, spread), 10_000
    )
    baseline = random.normal(size=10_000)[subject]
    data = pd.DataFrame(
        {
            "y": baseline + 0.1 * visit * (subject % 2) + errors.ravel(),
            "baseline": baseline,
            "arm": pd.Categorical.from_codes(subject % 2, ["control", "treated"]),
            "visit": pd.Categorical.from_codes(visit, [f"v{k}" for k in range(8)]),
            "subject": pd.Categorical.from_codes(subject, [f"s{k}" for k in range(10_000)]),
        }
    )[visit < random.geometric(0.06, 10_000)[subject]]

    def work() -> Any:
        return nj.fit("y ~ baseline + arm * visit", data, residual="us(visit | subject)")

    first, _ = best_time(work, 1)
    seconds, fit = best_time(work)
    call = "mmrm::mmrm(y ~ baseline + arm * visit + us(visit | subject), d)"
    theirs, (loglik,) = by_peer(options.rscript, call, data, "y", [data.y], 2)
    print(
        f"MMRM of {len(data):,} rows: {seconds:.2f} s, or {first:.1f} s with compiling; mmrm {theirs:.1f} s, "
        f"{theirs / seconds:.0f} times ours; our log-likelihood is higher by {fit.loglik - loglik:.1e}"
    )


def field(options: argparse.Namespace) -> None:
    """Fit 100 × 100 plots with 500 random varieties. Run it alone, for the peak of memory to be its own."""
    import numpy as np

    import nestedjax as nj

    random, (row, column) = np.random.default_rng(options.seed), np.indices((100, 100)).reshape(2, -1)
    lags = np.abs(np.subtract.outer(range(100), range(100)))
    errors = np.linalg.cholesky(0.6**lags) @ random.normal(size=(100, 100)) @ np.linalg.cholesky(0.4**lags).T
    variety = random.permutation(10_000) % 500
    data = {
        "y": random.normal(size=500)[variety] + errors.ravel(),
        "variety": variety,
        "row": row,
        "col": column,
    }

    def work() -> Any:
        return nj.fit("y ~ 1 + (1 | variety)", data, residual="ar1(row):ar1(col)")

    first, _ = best_time(work, 1)
    seconds, fit = best_time(work, 2)
    summary, _ = best_time(fit.summary, 1)
    print(
        f"Field: {seconds:.1f} s, or {first:.1f} s with compiling, and {summary:.1f} s for a first summary; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB at the peak; {fit.structure}"
    )


def main() -> None:
    parts = {"field": field, "trial": trial, "refits": refits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--reference", type=Path, default=os.environ.get("NESTEDJAX_REFERENCE"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--warm", type=float, default=40, help="seconds of refits before they are timed")
    options = parser.parse_args()
    pin_to_one_core()
    os.environ |= {"JAX_ENABLE_X64": "1", "NESTEDJAX_CACHE": "off"}
    warnings.simplefilter("ignore")
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
