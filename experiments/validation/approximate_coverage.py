"""Coverage of the approximate 95% intervals, and size of the 5% tests, on unbalanced designs with 5 groups.

Run as `python -m experiments.validation.approximate_coverage`. It prints the tables of docs/inference.md.
"""

import numpy as np

import nestedjax as nj

# A parameter, what of it (or "test", of the truth), and the method.
Procedure = tuple[str, str, str]
# Procedures that are run together, under their number of replicates. The dearer ones get fewer.
Batches = dict[int, list[Procedure]]

SIZES = ([2, 9, 3, 5, 1], [2, 2, 3, 4, 30])
RATIOS = [(0,), (0.25,), (1,), (4,)]
ONE_WAY: Batches = {
    200_000: [
        *(("Intercept", "coef", method) for method in ("wald", "satterthwaite", "kenward-roger")),
        ("a", "variance", "wald"),
    ],
    20_000: [("a", "variance", "mls"), ("a", "icc", "mls"), ("residual", "variance", "mls")],
    2_000: [
        *(
            (*own, method)
            for method in ("profile", "bootstrap")
            for own in [("Intercept", "coef"), ("a", "variance")]
        ),
        ("a", "test", "likelihood-ratio"),
    ],
}
ROBUST, ROBUST_REPLICATES = [("Intercept", "coef", "cr2"), ("a", "variance", "robust")], 10_000
# With exponential effects and errors, at a ratio of one.
SKEWED = [(name, "variance", method) for name in ("a", "residual") for method in ("mls", "robust")]
SKEWED_GROUPS = (30, 200)

THREE_STAGES = nj.layout(a=5, b=[2, 1, 4, 2, 3], rows=[1, 3, 2, 5, 1, 2, 4, 2, 6, 1, 3, 2])
NESTED_RATIOS = [(0, 1), (1, 0), (0.25, 0.25), (1, 1), (4, 0.25), (0.25, 4)]
NESTED: Batches = {
    10_000: [
        ("Intercept", "coef", "satterthwaite"),
        ("Intercept", "coef", "kenward-roger"),
        ("a", "test", "satterthwaite"),
        *((name, of, "mls") for of in ("variance", "icc") for name in ("a", "a:b")),
    ]
}


def one_way_model(sizes: list[int]) -> nj.Model:
    """Return the model of groups of these sizes."""
    return nj.Model("y ~ (1 | a)", nj.layout(a=len(sizes), rows=sizes))


def simulated(
    model: nj.Model,
    truths: list[tuple],
    procedures: list[Procedure],
    replicates: int,
    distribution: str = "normal",
) -> np.ndarray:
    """Return the coverage or the size of each procedure, with a column for each truth."""
    requests: dict[str, list] = {"intervals": [], "tests": []}
    for number, (name, of, method) in enumerate(procedures):
        own = {"null": "truth"} if of == "test" else {"of": of}
        refits = {"replicates": 400} if method == "bootstrap" else {}
        request = {"parameter": name, "method": method, "name": str(number)}
        requests["tests" if of == "test" else "intervals"].append(request | own | refits)
    params = [nj.Params([0.0], [*ratios, 1.0]) for ratios in truths]
    study = nj.monte_carlo(
        model, params, ["reml"], replicates=replicates, effects=distribution, errors=distribution, **requests
    ).to_dict()
    rows = [*study["intervals"], *study["tests"]]
    if failed := sum(row["failed"] for row in rows):
        print(f"{failed} results failed, and are left out.")
    rates = [(row["procedure"], row.get("coverage", row.get("rejection"))) for row in rows]
    return np.array([[rate for name, rate in rates if name == str(k)] for k in range(len(procedures))])


def print_head(labels: list[str]) -> None:
    """Start a table."""
    print("\n| Parameter | Method | Rate, % | Replicates |", " | ".join(labels), "|")
    print("|---" * (4 + len(labels)) + "|")


def print_rows(procedures: list[Procedure], replicates: int, rates: np.ndarray) -> None:
    """Print a row for each procedure."""
    for (name, of, method), own in zip(procedures, rates, strict=True):
        parameter, measure = f"`{name}`" + ", icc" * (of == "icc"), "size" if of == "test" else "coverage"
        cells = " | ".join(f"{100 * rate:.1f}" for rate in own)
        print(f"| {parameter} | `{method}` | {measure} | {replicates:,} | {cells} |", flush=True)


def one_way() -> None:
    """Print the table of the one-way designs."""
    models = [one_way_model(sizes) for sizes in SIZES]
    print_head([f"{design}, {ratio:g}" for design in "AB" for (ratio,) in RATIOS])
    for replicates, procedures in ONE_WAY.items():
        rates = [simulated(model, RATIOS, procedures, replicates) for model in models]
        print_rows(procedures, replicates, np.hstack(rates))


def nested() -> None:
    """Print the table of the three-stage design."""
    model = nj.Model("y ~ (1 | a/b)", THREE_STAGES)
    print_head([f"{outer:g}, {inner:g}" for outer, inner in NESTED_RATIOS])
    for replicates, procedures in NESTED.items():
        print_rows(procedures, replicates, simulated(model, NESTED_RATIOS, procedures, replicates))


def robust() -> None:
    """Print the tables of the robust methods: with five groups, and with skewed data from more."""
    print_head([f"{design}, {ratio:g}" for design in "AB" for (ratio,) in RATIOS])
    rates = [simulated(one_way_model(sizes), RATIOS, ROBUST, ROBUST_REPLICATES) for sizes in SIZES]
    print_rows(ROBUST, ROBUST_REPLICATES, np.hstack(rates))
    print_head([f"{groups} groups" for groups in SKEWED_GROUPS])
    models = [one_way_model(SIZES[0] * (groups // 5)) for groups in SKEWED_GROUPS]
    rates = [simulated(model, [(1,)], SKEWED, ROBUST_REPLICATES, "skewed(2)") for model in models]
    print_rows(SKEWED, ROBUST_REPLICATES, np.hstack(rates))


if __name__ == "__main__":
    for print_table in (one_way, nested, robust):
        print_table()
