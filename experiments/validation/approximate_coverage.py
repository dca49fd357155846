"""Coverage of the approximate 95% intervals on unbalanced designs with five groups.

Run as `python -m experiments.validation.approximate_coverage`. It prints the tables of docs/inference.md.
"""

import numpy as np

import nestedjax as nj
from nestedjax.simulation.running import monte_carlo

SIZES = {"2, 9, 3, 5, 1": (2, 9, 3, 5, 1), "2, 2, 3, 4, 30": (2, 2, 3, 4, 30)}
RATIOS = (0, 0.25, 1, 4)
# The parameter, what of it, and the method. Those that refit get fewer replicates.
CLOSED = [
    *(("Intercept", "coef", method) for method in ("wald", "satterthwaite", "kenward-roger")),
    *(("a", "variance", method) for method in ("wald", "mls")),
    ("a", "icc", "mls"),
    ("residual", "variance", "mls"),
]
REFITTING = [
    (name, of, method)
    for method in ("profile", "bootstrap")
    for name, of in (("Intercept", "coef"), ("a", "variance"))
]
# Five groups, of 2, 1, 4, 2 and 3 subgroups.
PARENTS, SUBGROUP_SIZES = np.arange(5).repeat([2, 1, 4, 2, 3]), [1, 3, 2, 5, 1, 2, 4, 2, 6, 1, 3, 2]
NESTED_VARIANCES = ((0, 1), (1, 0), (0.25, 0.25), (1, 1), (4, 0.25), (0.25, 4))
NESTED = [
    ("Intercept", "coef", "satterthwaite"),
    ("Intercept", "coef", "kenward-roger"),
    ("a", "variance", "mls"),
    ("a:b", "variance", "mls"),
    ("a", "icc", "mls"),
    ("a:b", "icc", "mls"),
]


def print_rows(
    models: list[nj.Model], variances: list[tuple], procedures: list[tuple], replicates: int
) -> None:
    """Print a row for each procedure, with its coverage in percent for each model and truth."""
    intervals = [
        {"parameter": name, "of": of, "method": method, "name": f"{name} | {of} | {method}"}
        | ({"replicates": 400} if method == "bootstrap" else {})
        for name, of, method in procedures
    ]
    truths = [nj.Params([0.0], [*own, 1.0]) for own in variances]
    studies = [
        monte_carlo(model, truths, ["reml"], replicates=replicates, intervals=intervals) for model in models
    ]
    results = [row for study in studies for row in study.to_dict()["intervals"]]
    for interval in intervals:
        own = [row for row in results if row["procedure"] == interval["name"]]
        cells = " | ".join(f"{100 * row['coverage']:.1f}" for row in own)
        print(f"| {interval['name']} | {cells} |  failed: {sum(row['failed'] for row in own)}", flush=True)


def main() -> None:
    """Print both tables."""
    models = [nj.Model("y ~ 1 + (1 | a)", {"a": np.arange(5).repeat(sizes)}) for sizes in SIZES.values()]
    ratios = [(ratio,) for ratio in RATIOS]
    print(f"Sizes {' and '.join(SIZES)}, each at ratios {RATIOS}")
    print_rows(models, ratios, CLOSED, 20_000)
    print_rows(models, ratios, REFITTING, 2_000)
    b = np.arange(len(PARENTS)).repeat(SUBGROUP_SIZES)
    print(f"Nested, at variances {NESTED_VARIANCES}")
    print_rows(
        [nj.Model("y ~ 1 + (1 | a/b)", {"a": PARENTS[b], "b": b})], list(NESTED_VARIANCES), NESTED, 10_000
    )


if __name__ == "__main__":
    main()
