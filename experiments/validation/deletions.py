"""Exact deletion diagnostics against fits to the rows that are left, for every kind of structure.

Run `python -m experiments.validation.deletions [DESIGN:METHOD ...]`. It exits 1 if any error passes 1e-6.
"""

import sys
import warnings
from collections.abc import Iterable

import numpy as np

import nestedjax as nj
from tests import oracle

CASES = ["two_fold:ml", "slopes:reml", "crossed:reml", "known:reml", "known_errors:ml"]


def flat(parts: Iterable[dict]) -> np.ndarray:
    """Stack the values of some dicts."""
    return np.array([value for part in parts for value in part.values()])


def largest_error(kind: str, method: str, group: str | None) -> float:
    """Delete three units in turn, and compare estimates and DFBETAS with those of a new fit."""
    dense = oracle.example(kind)
    fit = nj.fit(dense.formula, dense.data, method, **dense.options)
    found, errors = fit.diagnostics().influence(group, exact=True), []
    ours = flat([found.coef, found.variances, found.covariances, found.dfbetas])
    for unit in (0, 3, 6):
        kept = (np.arange(fit.n_obs) if group is None else dense.data[group]) != unit
        options = dense.options
        if kind == "known_errors":
            options = {"covariances": {"residual": dense.patterns[-1][np.ix_(kept, kept)]}}
        refit = nj.fit(
            dense.formula, {name: column[kept] for name, column in dense.data.items()}, method, **options
        )
        dfbetas = {name: (fit.coef[name] - refit.coef[name]) / refit.se[name] for name in fit.coef}
        errors.append(np.abs(ours[:, unit] - flat([refit.coef, refit.variances, refit.covariances, dfbetas])))
    return float(np.max(errors))


def main() -> int:
    warnings.simplefilter("ignore", nj.NestedjaxWarning)
    passed = True
    for case in sys.argv[1:] or CASES:
        kind, method = case.split(":")
        rows, groups = (
            largest_error(kind, method, group)
            for group in (None, "b" if kind in ("slopes", "known") else "a")
        )
        print(f"{case:20}rows {rows:.1e}   groups {groups:.1e}", flush=True)
        passed &= rows < 1e-6 and groups < 1e-6
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
