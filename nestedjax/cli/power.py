"""`nestedjax power`."""

from typing import Annotated, Any

from cyclopts import Group, Parameter

from nestedjax.cli.console import show, tell
from nestedjax.cli.options import DEFAULT_DATA, DataOptions, Json, floats
from nestedjax.cli.simulated_power import SimulationOptions, named_numbers
from nestedjax.errors import InputError
from nestedjax.formula.expansion import parse_formula

_BALANCED = Parameter(group=Group("A balanced design (counts that are left out are chosen)", sort_key=-2))
_FROM_FILE = Parameter(group=Group("The design of a file", sort_key=-1))
_NO_SIMULATION = SimulationOptions()


def power(
    file: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    formula: str | None = None,
    /,
    *,
    ratio: str | None = None,
    effect: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    alpha: float = 0.05,
    power: float | None = None,
    groups: Annotated[int | None, _BALANCED] = None,
    size: Annotated[int | None, _BALANCED] = None,
    subgroups: Annotated[int | None, _BALANCED] = None,
    subgroup_ratio: Annotated[float | None, _BALANCED] = None,
    at: Annotated[str | None, _BALANCED] = None,
    group_cost: Annotated[float | None, _BALANCED] = None,
    subgroup_cost: Annotated[float | None, _BALANCED] = None,
    test: Annotated[str | None, _FROM_FILE] = None,
    method: Annotated[str | None, _FROM_FILE] = None,
    null: Annotated[float | None, _FROM_FILE] = None,
    alternative: Annotated[float | None, _FROM_FILE] = None,
    given: Annotated[list[str] | None, _FROM_FILE] = None,
    variance: Annotated[list[str] | None, _FROM_FILE] = None,
    simulation: SimulationOptions = _NO_SIMULATION,
    plot: str | None = None,
    json: Json = False,
    data: DataOptions = DEFAULT_DATA,
) -> None:
    """Give the power of a design to detect a variance or an effect, or the smallest design that has enough.

    **Examples**

    ```
    nestedjax power --ratio 0.5 --groups 10 --size 4
    nestedjax power --ratio 0.5 --size 4 --power 0.9
    nestedjax power --ratio 0.1 --effect 0.5 --group-cost 10
    nestedjax power data.csv "y ~ x + (1 | a)" --test a --ratio 0.1,0.5,1
    nestedjax power pilot.csv "y ~ arm * time + (1 | id)" --test arm:time --vary id=20,40,80
    nestedjax power pilot.csv "y ~ x + (1 | id)" --test x --effect 2 --smallest id --dropout 0.2
    ```

    Args:
        file: A data file whose design is to be judged. Leave it out to plan a balanced design.
        formula: Its model, as in lme4.
        ratio: The variance between groups over the residual variance. For a file, a list of true ratios.
        effect: The difference between two treatments, in residual standard deviations. For a file, a list
            of true values of the coefficient, in its own units.
        alpha: The level of the test.
        groups: The number of groups, both treatments' together.
        size: The rows in a group, or in a subgroup if there are any.
        subgroups: The subgroups in a group.
        subgroup_ratio: Their variance over the residual variance. Giving it makes three stages.
        at: Whose variance is tested, or who is treated: `groups` (the default), `subgroups` or `rows`.
        power: The power to reach: 0.8 by default.
        group_cost: What a group costs besides its rows, in rows.
        subgroup_cost: What a subgroup costs.
        test: The random term or the coefficient to test; by simulation, any fixed term too. By default, the
            last random term.
        method: The test: by default `exact` for a term, and `satterthwaite` for a coefficient.
        null: The ratio or the effect under the hypothesis: 0 by default.
        alternative: The ratio against which the method `spjotvoll` is most powerful.
        given: `TERM=RATIO`: a ratio that the test takes as known. Repeatable.
        variance: `NAME=VALUE`: a true variance, such as `residual=4`. Repeatable. By default, the file's fit.
        plot: Also draw the power curve in this PNG, SVG or PDF file.
    """
    balanced = _present(
        groups=groups,
        size=size,
        subgroups=subgroups,
        subgroup_ratio=subgroup_ratio,
        at=at,
        power=power,
        group_cost=group_cost,
        subgroup_cost=subgroup_cost,
    )
    own = _present(
        test=test, method=method, null=null, alternative=alternative, given=given, variance=variance
    )
    values = {key: floats(f"--{key}", text) for key, text in _present(ratio=ratio, effect=effect).items()}
    inputs = [] if file is None else [file, *data.files()]
    if plot is not None:
        from nestedjax.report.figures import check_plot_target

        check_plot_target(plot, inputs)
    simulating = _present(**vars(simulation))
    if file is None:
        _refuse(own | simulating | _present(**vars(data)), "needs a data file and a formula")
        result = _planned(values, alpha, balanced)
    else:
        if simulation.smallest is not None and power is not None:
            own["power"] = balanced.pop("power")
        _refuse(_present(power=balanced.get("power")), "is the aim of --smallest, or of a balanced design")
        _refuse(balanced, "describes a balanced design, which takes no data file")
        for flag, keyword in (("given", "given"), ("variance", "variances")):
            if flag in own:
                own[keyword] = named_numbers(f"--{flag}", own.pop(flag))
        if simulating:
            _refuse(_present(ratio=ratio, alternative=alternative, given=given), "is not for a simulation")
            own |= simulation.keywords()
        model, own["alpha"] = _model(file, formula, data), alpha
        result = _simulated(model, simulation, values, own) if simulating else _judged(model, values, own)
    if plot is not None:
        from nestedjax.report.figures import save

        save(getattr(result, "curve", result).plot(), plot, inputs)
    show(result, json=json)


def _present(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _refuse(options: dict[str, Any], reason: str) -> None:
    for key in options:
        raise InputError(f"--{key.replace('_', '-')} {reason}. See nestedjax power --help.")


def _planned(values: dict[str, list[float]], alpha: float, options: dict[str, Any]) -> Any:
    if "ratio" not in values:
        raise InputError(
            "Give --ratio, the variance between groups over the residual variance, as in: nestedjax power "
            "--ratio 0.5 --size 4. Or give a data file and a formula."
        )
    if any(len(given) > 1 for given in values.values()):
        raise InputError(
            "A balanced design is planned for one --ratio and one --effect. --plot draws others."
        )
    from nestedjax.planning.sample_size import plan

    aims: dict[str, Any] = {key: given[0] for key, given in values.items()}
    return plan(alpha=alpha, **options, **aims)


def _model(file: str, formula: str | None, data: DataOptions) -> Any:
    if formula is None:
        raise InputError(
            'A data file needs a formula, as in: nestedjax power data.csv "y ~ x + (1 | group)".'
        )
    parse_formula(formula)
    from nestedjax.model.model import Model

    return Model(formula, file, **data.keywords())


def _simulated(
    model: Any, simulation: SimulationOptions, values: dict[str, Any], options: dict[str, Any]
) -> Any:
    name = options.pop("test", None)
    if name is None:
        raise InputError("A simulation needs --test: a fixed term, a coefficient or a random term.")
    if "effect" in values:
        if name not in model.coef_names:
            raise InputError(
                f"--effect is for a test of one coefficient. Give those of '{name}' with --coef."
            )
        options["coef"][name] = values["effect"]
    stated = [(options["coef"], model.coef_names), (options.get("variances", ()), model.variance_names)]
    stated += [
        (options["covariances"], model.covariance_names),
        (options["structure"], model.structure_names),
    ]
    is_pilot = _has_response(model) and any(set(names) - set(given) for given, names in stated)
    return simulation.run(_fitted(model) if is_pilot else model, name, options)


def _has_response(model: Any) -> bool:
    return model.y is not None and not model.response_names


def _judged(model: Any, values: dict[str, Any], options: dict[str, Any]) -> Any:
    from nestedjax.planning.power import power as design_power

    if "effect" not in values and options.get("test") not in model.coef_names:
        model._design.require_linear("A formula for this power", "Add --simulate.")
    name = options.pop("test", None) or (None if "effect" in values else model.variance_names[-2])
    of = "ratio" if name in model.variance_names and set(values) != {"effect"} else "effect"
    if name is None or set(values) - {of}:
        raise InputError("Give --test a random term with --ratio, or a coefficient with --effect.")
    if "variances" not in options and _has_response(model) and _needs_variances(model, name, of, options):
        options["variances"] = _fitted(model).params
    kind = None if not values else "coef" if of == "effect" else "ratio"
    return design_power(model, name, values.get(of), of=kind, **options)


def _needs_variances(model: Any, name: str, of: str, options: dict[str, Any]) -> bool:
    """Tell whether the power depends on other variances: that of an innermost term does not."""
    from nestedjax.geometry.containment import geometry_of

    if of == "effect":
        return name in model.coef_names or name in model._design.frame.fixed_terms
    geometry = geometry_of(model._design)
    outer = name in geometry.names and geometry.sides(geometry.names.index(name))[1]
    return bool(outer) and "given" not in options


def _fitted(model: Any) -> Any:
    from nestedjax.fitting.result import Fit

    fit = Fit(model._design, model.y, "reml", {})
    if not fit.converged:
        raise InputError("The fit of the file did not converge. Give the true variances with --variance.")
    estimates = ", ".join(f"{name} = {value:.4g}" for name, value in fit.variances.items())
    tell(f"Taking the file's REML estimates as true, unless others are given: {estimates}.")
    return fit
