"""The size of every exact test and the coverage of every exact interval, on designs with 5 groups.

Run as `python -m experiments.validation.exact_coverage`. It prints the table of docs/exact.md, and fails
if a rate is further from its nominal value than chance allows. Rows are drawn with NumPy from the dense
covariance, so the check shares nothing with the package's own simulation.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

import nestedjax as nj
from nestedjax.methods import procedures

REPLICATES, CHUNK, ALPHA = 200_000, 1000, 0.05
NULL_DRAWS = 1_000_000
RATIOS = (0.0, 0.25, 1.0, 4.0)
POSITIVE = RATIOS[1:]
INNER_RATIO, RESIDUAL, SLOPE = 0.5, 2.0, 0.7
# Among a hundred sound rates, one is this many standard errors off in one run of twenty.
LIMIT = 3.5


@dataclass
class Check:
    """A test or an interval, and the ratios of the outer term at which to try it."""

    what: str
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    ratios: tuple[float, ...] = RATIOS
    conservative: bool = False
    replicates: int = REPLICATES


def one_way(covariate: bool) -> list[Check]:
    """The checks of a design with one random term."""
    checks = [
        Check("test", "a"),
        Check("test", "a", {"method": "spjotvoll", "alternative": 2.0}, (0.0, 1.0)),
        Check("test", "a", {"method": "locally-best"}, (0.0, 1.0)),
        Check("test", "a", {"method": "rlrt", "replicates": NULL_DRAWS}, (0.0,)),
        Check("interval", "a", {"of": "ratio"}, POSITIVE),
        Check("interval", "a", {"of": "ratio", "truncate": False}),
        Check("interval", "a", {"of": "icc"}, POSITIVE),
        Check("interval", "a", {"method": "williams"}, POSITIVE, conservative=True),
        Check("test", "residual"),
        Check("interval", "residual"),
        Check("interval", "Intercept", {"given": True}),
    ]
    return checks + covariate * [
        Check("test", "a", {"method": "between"}),
        Check("interval", "a", {"of": "ratio", "method": "between"}, POSITIVE),
        Check("test", "x", {"method": "within"}),
        Check("interval", "x", {"method": "within"}),
        Check("test", "x", {"given": True}),
    ]


THREE_STAGES = [
    Check("test", "a:b"),
    Check("interval", "a:b", {"of": "ratio"}),
    Check("test", "a", {"given": True}),
    Check("interval", "a", {"of": "ratio", "given": True}, POSITIVE),
    Check("test", "a", {"given": True, "form": "ratio"}, (1.0,)),
    Check("test", "a", {"given": True, "form": "pooled"}, (1.0,)),
    Check("interval", "a", {"of": "ratio", "method": "bonferroni"}, (1.0,), True, 10_000),
]
BETWEEN = [Check("test", "x", {"method": "between"}), Check("interval", "Intercept")]
SUBGROUPS = [2, 3, 1, 2, 1]
DESIGNS = {
    "A": ("y ~ x + (1 | a)", nj.layout(a=5, rows=[2, 9, 3, 5, 1]), one_way(covariate=True)),
    "B": ("y ~ (1 | a)", nj.layout(a=5, rows=[2, 2, 3, 4, 30]), one_way(covariate=False)),
    "C": ("y ~ (1 | a/b)", nj.layout(a=5, b=SUBGROUPS, rows=[1, 4, 2, 6, 1, 3, 2, 2, 5]), THREE_STAGES),
    "D": ("y ~ x + (1 | a/b)", nj.layout(a=5, b=SUBGROUPS, rows=3), [Check("test", "a", ratios=(0.0,))]),
    "E": ("y ~ x + (1 | a)", nj.layout(a=5, rows=3), BETWEEN),
}


@jax.jit
def apply(procedure: Any, problem: Any, ys: Any) -> Any:
    """Run a procedure on each response."""
    return jax.vmap(lambda y: procedure(problem, problem.reduce(y), None))(ys)


def draw(model: Any, data: dict[str, Any], ratios: dict[str, float], generator: Any) -> np.ndarray:
    """Draw responses whose coefficients are all `SLOPE`."""
    covariance = np.eye(model.n_obs)
    for name, ratio in ratios.items():
        covariance += ratio * np.equal.outer(data[name[-1]], data[name[-1]])
    mean = SLOPE * (1 + data["x"] * ("x" in model.coef_names))
    return (
        mean + generator.normal(size=(REPLICATES, model.n_obs)) @ np.linalg.cholesky(RESIDUAL * covariance).T
    )


def true_value(check: Check, ratios: dict[str, float]) -> float:
    """Return what a test takes as its null, or what an interval should cover."""
    if check.name not in ratios:
        return RESIDUAL if check.name == "residual" else SLOPE
    ratio, of = ratios[check.name], "ratio" if check.what == "test" else check.options.get("of", "variance")
    return {"ratio": ratio, "icc": ratio / (1 + ratio), "variance": ratio * RESIDUAL}[of]


def rates(model: Any, check: Check, ratios: dict[str, float], ys: np.ndarray) -> Iterator[tuple[str, float]]:
    """Yield the size of a test, or the coverage of an interval."""
    design, truth, options = model._design, true_value(check, ratios), {"method": "exact"} | check.options
    if "given" in options:
        options["given"] = {name: ratio for name, ratio in ratios.items() if name != check.name}
    if check.what == "test":
        procedure = procedures.bind_test(design, check.name, null=truth, **options)
    else:
        procedure = procedures.bind_interval(design, check.name, level=1 - ALPHA, **options)
    arguments = jax.device_put((procedure, design.problem()))
    pieces = [apply(*arguments, ys[start : start + CHUNK]) for start in range(0, check.replicates, CHUNK)]
    found = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    assert not np.isnan(found[0]).any() and not np.isnan(found[-1]).any()
    if check.what == "interval":
        yield "coverage", np.mean((found[0] <= truth) & (truth <= found[1]))
        return
    yield "size", np.mean(found.p <= ALPHA)
    if "form" in options:
        # Such an interval takes some thirty p-values. It covers just when its two-sided test accepts.
        accepted = np.abs(found.p - 0.5) <= 0.5 - ALPHA / 2
        interval = procedures.bind_interval(design, check.name, of="ratio", level=1 - ALPHA, **options)
        low, high = apply(interval, design.problem(), ys[:CHUNK])
        assert np.array_equal((low <= truth) & (truth <= high), accepted[:CHUNK])
        yield "coverage", np.mean(accepted)


def label(check: Check) -> str:
    """Name a check by its arguments."""
    shown = {key: value for key, value in check.options.items() if key not in ("method", "replicates")}
    words = [key if key == "given" else f"{key}={value}" for key, value in shown.items()]
    return ", ".join([check.options.get("method", "exact"), *words])


def main() -> int:
    """Print the table, and return 1 if a rate is off."""
    jax.config.update("jax_enable_x64", True)
    generator, errors = np.random.default_rng(0), []
    print("| Design | Parameter | Method | Rate, % |", " | ".join(f"γ = {ratio:g}" for ratio in RATIOS), "|")
    print("|---" * (4 + len(RATIOS)) + "|")
    for key, (formula, data, checks) in DESIGNS.items():
        data = data | {"x": 1 + generator.normal(size=len(data["a"]))}
        model = nj.Model(formula, data)
        table: list[dict[str, dict[float, str]]] = [{} for _ in checks]
        for ratio in RATIOS:
            ratios = dict(zip(model.variance_names[:-1], [ratio, INNER_RATIO], strict=False))
            ys = draw(model, data, ratios, generator)
            for check, rows in zip(checks, table, strict=True):
                for measure, rate in rates(model, check, ratios, ys) if ratio in check.ratios else ():
                    rows.setdefault(measure, {})[ratio] = f"{100 * rate:.2f}"
                    share = 1 / check.replicates + 1 / check.options.get("replicates", np.inf)
                    error = (rate - (ALPHA if measure == "size" else 1 - ALPHA)) / np.sqrt(
                        ALPHA * (1 - ALPHA) * share
                    )
                    if not check.conservative:
                        errors.append(error)
        for check, rows in zip(checks, table, strict=True):
            for measure, cells in rows.items():
                shown = " | ".join(cells.get(ratio, "") for ratio in RATIOS)
                print(f"| {key} | `{check.name}` | {label(check)} | {measure} | {shown} |", flush=True)
    worst, spread = np.max(np.abs(errors)), np.sqrt(np.mean(np.square(errors)))
    print(
        f"\n{len(errors)} exact rates, in standard errors from nominal: RMS {spread:.2f}, worst {worst:.2f}."
    )
    return int(worst > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
