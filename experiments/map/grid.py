"""The scenarios of the map, and the two studies that run on them."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import nestedjax as nj

LEVEL = 0.95
# The one guess of the ratio that every estimator with a prior gets, whatever the truth.
PRIOR = 1.0
# The first is the baseline of the paired comparisons. Cutting an estimate at zero can only lower its MSE.
ESTIMATORS = {
    "ML": {"method": "ml"},
    "REML": {"method": "reml"},
    "ANOVA": {"method": "anova", "truncate": True},
    "MINQUE(0)": {"method": "seely", "truncate": True},
    "MINQUE(1)": {"method": "minque", "prior": PRIOR, "truncate": True},
    "MINQE(1)": {"method": "minqe", "prior": PRIOR},
    "AUE(1)": {"method": "aue", "prior": PRIOR},
}
# These are biased towards the prior, and stay so with any number of groups.
SHRINKING = ("MINQE(1)", "AUE(1)")
INTERVALS = (
    *(("Intercept", method) for method in ("wald", "satterthwaite", "kenward-roger")),
    *(("a", method) for method in ("wald", "profile", "mls", "williams")),
)


@dataclass(frozen=True)
class Grid:
    """What to run.

    Attributes:
        groups: The numbers of groups, each a multiple of four.
        sizes: The rows in three quarters of the groups, and in the other quarter. The mean is always five.
        ratios: The true variances between groups, at a residual variance of one.
        estimators: Keys of `ESTIMATORS`.
        intervals: Pairs of parameter and method. They follow REML.
        replicates: For each scenario, in the study of estimators.
        interval_replicates: Likewise in that of intervals, which cost far more.
    """

    groups: tuple[int, ...] = (4, 8, 16, 32)
    sizes: tuple[tuple[int, int], ...] = ((5, 5), (3, 11), (1, 17))
    ratios: tuple[float, ...] = (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8)
    estimators: tuple[str, ...] = tuple(ESTIMATORS)
    intervals: tuple[tuple[str, str], ...] = INTERVALS
    replicates: int = 2**17
    interval_replicates: int = 2**13

    def scenarios(self) -> list[nj.Scenario]:
        """Return every combination, labelled `groups`, `small`, `large` and `ratio`."""
        scenarios = []
        for groups, (small, large) in product(self.groups, self.sizes):
            rows = [small] * (3 * groups // 4) + [large] * (groups // 4)
            model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=groups, rows=rows))
            labels = {"groups": groups, "small": small, "large": large}
            scenarios += [
                nj.Scenario(model, nj.Params([0.0], [ratio, 1.0]), labels=labels | {"ratio": ratio})
                for ratio in self.ratios
            ]
        return scenarios


QUICK = Grid((4,), ((3, 11),), (0, 1, 8), ("ANOVA", "AUE(1)"), (("Intercept", "wald"),), 2**13, 2**10)


def study_estimators(grid: Grid, folder: Path) -> nj.Study:
    """Compare the estimators, resuming from a checkpoint in the folder."""
    return nj.monte_carlo(
        grid.scenarios(),
        methods=[ESTIMATORS[name] | {"name": name} for name in grid.estimators],
        derived=["icc"],
        replicates=grid.replicates,
        seed=1,
        checkpoint=folder / "estimators-checkpoint.json",
    )


def study_intervals(grid: Grid, folder: Path) -> nj.Study:
    """Measure the intervals' coverage, likewise."""
    return nj.monte_carlo(
        grid.scenarios(),
        methods=["reml"],
        intervals=[{"parameter": name, "method": method, "level": LEVEL} for name, method in grid.intervals],
        replicates=grid.interval_replicates,
        seed=2,
        checkpoint=folder / "intervals-checkpoint.json",
    )
