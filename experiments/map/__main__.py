"""Run the map's studies, draw its figures, and print the tables of docs/map.md.

An interrupted run resumes. The exit status is 1 if a simulated MSE strays from its exact value.
"""

import sys
import tempfile
from pathlib import Path

import jax

import nestedjax as nj
from experiments.map import drawing, verdicts
from experiments.map.grid import QUICK, SHRINKING, Grid, study_estimators, study_intervals
from experiments.publishing import ROOT, output_folder, parser, save

# With 120 cells, a sound simulation strays this far once in 130 runs.
_MOST_ERRORS = 4


def report(grid: Grid, estimators: nj.Study, intervals: nj.Study, figures: Path) -> int:
    """Write the figures and their numbers, print the tables, and return the exit status."""
    rows, coverage = verdicts.efficiencies(estimators), verdicts.coverages(intervals)
    consistent = verdicts.ranked(rows, [name for name in grid.estimators if name not in SHRINKING])
    everyone = verdicts.ranked(rows, grid.estimators)
    against = "REML" if "REML" in grid.estimators else grid.estimators[0]
    for name, own in (("estimators", consistent), ("priors", everyone)):
        drawing.draw_leaders(figure := drawing.figure(2), grid, own, against)
        save(figure, figures / f"map-{name}.png")
        print(verdicts.estimator_table(own), end="\n\n")
    drawing.draw_coverage(figure := drawing.figure(len(grid.intervals)), grid, coverage)
    save(figure, figures / "map-intervals.png")
    print(verdicts.interval_table(coverage), end="\n\n")
    chosen = coverage.query("parameter == 'a' and method in ('Wald', 'Williams')")
    if not chosen.empty:
        save(drawing.overview(grid, consistent, against, chosen), figures / "map.png")
    for name, own in (("estimators", rows), ("intervals", coverage)):
        own.to_csv(figures / f"map-{name}.csv", index=False, float_format="%.5g")
    for name, study in (("estimators", estimators), ("intervals", intervals)):
        print("Study of {}: {:,} fits, of which {:,} failed.".format(name, *verdicts.count_fits(study)))
    with jax.enable_x64(True):
        worst = verdicts.errors_from_exact(grid, rows).max()
    print(f"The simulated MSE of AUE is within {worst:.1f} standard errors of the exact one in every cell.")
    return int(not worst <= _MOST_ERRORS)


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    flags = parser("map", __doc__)
    flags.add_argument(
        "--checkpoints", type=Path, help="their folder: build/map/, or with --quick a temporary one"
    )
    arguments = flags.parse_args(argv)
    grid = QUICK if arguments.quick else Grid()
    with output_folder(arguments) as folder, tempfile.TemporaryDirectory() as scratch:
        work = arguments.checkpoints or (Path(scratch) if arguments.quick else ROOT / "build" / "map")
        work.mkdir(parents=True, exist_ok=True)
        return report(grid, study_estimators(grid, work), study_intervals(grid, work), folder / "figures")


if __name__ == "__main__":
    sys.exit(main())
