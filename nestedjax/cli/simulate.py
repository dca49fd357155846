"""`nestedjax simulate`."""

import dataclasses
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from nestedjax.cli.console import write
from nestedjax.cli.machine import (
    DEFAULT_MACHINE,
    Machine,
    estimates_as_csv,
    printed,
    replicate_as_csv,
    use_all_cores,
)
from nestedjax.cli.options import (
    DEFAULT_DATA,
    DataOptions,
    File,
    Format,
    Formula,
    Json,
    Report,
    check_outputs,
    chosen_format,
    floats,
    pairs,
    prior_ratios,
    words,
)
from nestedjax.errors import InputError
from nestedjax.formula.expansion import parse_formula
from nestedjax.report.output import write_file

if TYPE_CHECKING:
    from nestedjax.design.parameters import Params
    from nestedjax.model.model import Model

_TRUTH = Group("The truth (what is left out comes from the REML fit)", sort_key=0)
_Values = Annotated[list[str] | None, Parameter(group=_TRUTH, allow_leading_hyphen=True)]
_Sampler = Annotated[str, Parameter(group=_TRUTH)]
# A name may hold commas and equals signs, so only a number ends a pair.
_PAIR = re.compile(r"\s*(.+?)\s*=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(?:,|$)")


def simulate(
    file: File,
    formula: Formula,
    /,
    *,
    methods: str = "ml,reml",
    replicates: int | None = None,
    seed: int = 0,
    prior: str | None = None,
    interval: list[str] | None = None,
    test: list[str] | None = None,
    derived: str = "",
    fitted: str | None = None,
    fitted_residual: str | None = None,
    mcse: list[str] | None = None,
    coef: _Values = None,
    variances: _Values = None,
    term_covariances: _Values = None,
    structure: _Values = None,
    effects: _Sampler = "normal",
    errors: _Sampler = "normal",
    json: Json = False,
    format: Format = "text",
    report: Report = None,
    estimates: str | None = None,
    replicate: int | None = None,
    data: DataOptions = DEFAULT_DATA,
    machine: Machine = DEFAULT_MACHINE,
) -> None:
    """Compare estimators by simulation, on the design of a data file.

    **Examples**

    ```
    nestedjax simulate data.csv "y ~ x + (1 | a)" --methods ml,reml,minque
    nestedjax simulate data.csv "y ~ x + (1 | a)" --variances a=0.5,residual=1
    nestedjax simulate data.csv "y ~ x + (1 | a)" --interval x --test a=exact
    ```

    Args:
        methods: The estimators, between commas. The first is the baseline.
        replicates: How many data sets to simulate: 10,000, or with `--mcse` at most 100,000,000.
        seed: The same seed gives the same data sets on any machine.
        prior: Prior ratios, one for each random term, for the methods that take them.
        interval: `NAME` or `NAME=METHOD`: measure the coverage and width of a 95% interval. `NAME` is a
            coefficient, a variance, `ratio(TERM)` or `icc(TERM)`. Repeatable.
        test: `NAME` or `NAME=METHOD`: measure how often a 5% test rejects zero. Repeatable.
        derived: Also study each term's `ratio`, `icc`, or both, between commas.
        fitted: The formula to fit, if not the true one.
        fitted_residual: The structure of the errors to fit, or `none`, if not that of `--residual`.
        mcse: `MEASURE=VALUE`: stop at this Monte-Carlo standard error, as in `coverage=0.001`. Repeatable.
        coef: True coefficients: all in order, as in `1,0.5`, or some by name, as in `x=0.5`.
        variances: True variances, likewise, with the residual's last.
        term_covariances: True covariances within correlated terms, likewise.
        structure: True correlations, ranges and powers of structured errors and terms, likewise.
        effects: The distribution of the random effects: `normal`, `t(df)`, `skewed(skewness)`,
            `lognormal(sigma)` or `contaminated(share, scale)`.
        errors: The distribution of the errors, likewise.
        estimates: Also write every replicate's estimates to this CSV file.
        replicate: Print the data of the replicate with this index, as CSV, instead of the results.
    """
    parse_formula(formula)
    inputs, format = [file, *data.files()], chosen_format(json, format)
    check_outputs([report, estimates], inputs)
    limits = {name: floats("--mcse", value)[0] for name, value in pairs("--mcse", mcse).items()}
    use_all_cores()
    from nestedjax.data.reading import load
    from nestedjax.model.model import Model
    from nestedjax.simulation.monte_carlo import monte_carlo
    from nestedjax.simulation.requests import chosen_residual
    from nestedjax.simulation.scenarios import Scenario

    keywords = data.keywords()
    table = load(file, keywords["read"])  # Standard input can be read only once.
    model = Model(formula, table, **keywords)
    truth = _truth(model, coef=coef, variances=variances, covariances=term_covariances, structure=structure)
    scenarios = [Scenario(model, truth, effects=effects, errors=errors)]
    options: dict[str, Any] = {
        "replicates": replicates,
        "seed": seed,
        "mcse": limits or None,
        **dataclasses.asdict(machine),
    }
    if replicate is not None:
        write(replicate_as_csv(scenarios, 0, replicate, options), "csv")
        if report is None and estimates is None:
            return
    other = None
    if fitted is not None or fitted_residual is not None:
        keywords["residual"] = chosen_residual(fitted_residual, keywords.get("residual"))
        other = Model(fitted or formula, table, **keywords)
    study = monte_carlo(
        scenarios,
        methods=_methods(words(methods), prior),
        intervals=[_procedure(item) for item in interval or ()],
        tests=[_procedure(item) for item in test or ()],
        derived=words(derived),
        fitted=other,
        **options,
    )
    if replicate is None:
        write(printed(study, format), format)
    if report is not None:
        write_file(report, study._written("html"), inputs)
    if estimates is not None:
        write_file(estimates, estimates_as_csv(study), inputs)


def _truth(model: "Model", **flags: Sequence[str] | None) -> "Params":
    from nestedjax.simulation.truth import complete_truth, parameter_names, require_known

    given: dict[str, dict[str, float]] = {}
    for part, names in parameter_names(model).items():
        flag, text = f"--{part}".replace("covariances", "term-covariances"), ",".join(flags[part] or ())
        if "=" in text and not _PAIR.sub("", text):
            given[part] = {name: floats(flag, value)[0] for name, value in _PAIR.findall(text)}
            for name in given[part]:
                require_known(flag, name, names)
        elif flags[part] is not None:
            values = floats(flag, text)
            if len(values) != len(names):
                raise InputError(
                    f"{flag} has {len(values)} numbers, and the model {len(names)}: "
                    f"{', '.join(names) or 'none'}. Give them all in that order, or some as NAME=VALUE."
                )
            given[part] = dict(zip(names, values, strict=True))
    return complete_truth(model, given)


def _methods(names: list[str], prior: str | None) -> list[Any]:
    from nestedjax.methods.catalogue import METHODS, require_method

    if prior is None:
        return names
    for name in names:
        require_method(name)
    takers = [name for name in names if "prior" in METHODS[name].options]
    if not takers:
        raise InputError(f"--prior is for methods such as minque, and none of {', '.join(names)} takes one.")
    options = {"prior": prior_ratios(prior)}
    return [{"method": name, "name": name, **options} if name in takers else name for name in names]


def _procedure(item: str) -> dict[str, str]:
    """Read `x`, `x=wald` or `icc(a)=exact`."""
    with_method = re.fullmatch(r"(.+)=\s*([\w-]+)\s*", item)
    name = (with_method[1] if with_method else item).strip()
    scaled = re.fullmatch(r"(ratio|icc)\((.+)\)", name)
    request = {"parameter": scaled[2], "of": scaled[1]} if scaled else {"parameter": name}
    return {**request, "method": with_method[2]} if with_method else request
