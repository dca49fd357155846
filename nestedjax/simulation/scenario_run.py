"""A scenario and the study's requests, bound to a program and to the rows of its results."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.estimators.base import Estimator
from nestedjax.inference.sandwich import reads_rows
from nestedjax.likelihood.problem import Problem
from nestedjax.methods.catalogue import METHODS, bind
from nestedjax.methods.sharing import common_views, rowless
from nestedjax.methods.variance_names import has_icc
from nestedjax.model.model import Model
from nestedjax.runtime.executables import Tier
from nestedjax.simulation.custom import Key, UserEstimator, parameter_keys, title
from nestedjax.simulation.distributions import bind_distribution
from nestedjax.simulation.fitted import Translation, fitted_model
from nestedjax.simulation.measures import Targets
from nestedjax.simulation.procedures import KINDS
from nestedjax.simulation.replicate import BuiltIn, Custom, Replication, Source
from nestedjax.simulation.requests import MethodRequest, Requests
from nestedjax.simulation.scenarios import Scenario, true_values

Row = dict[str, Any]

_STATE = 64  # About how many numbers a solver carries, whatever the design.
# The operations on a design from which its padding costs more than a program of its own: with one term, and
# with several, where padding slows a fit far more.
_PADDED_UP_TO = {True: 3e8, False: 4e7}
_ROW_OPERATIONS = 10  # To draw a row, and to reduce it.


@dataclass(frozen=True)
class ScenarioRun:
    """One scenario, ready to run.

    Attributes:
        scenario: As it was given.
        program: Gives the outcome of a replicate.
        rows: What each estimate, interval and test of an outcome is, under the key of its table.
        targets: What they are judged against.
        fitted: The model that each method fits.
        work: About how many numbers a replicate handles.
        operations: About how many arithmetic operations it takes.
        widest: The most work of any scenario that shares its program, and so its chunks.
        tuned_from: The first replicate that runs as tuned code.
        tier: The code of those before it.
    """

    scenario: Scenario
    program: Replication
    rows: dict[str, list[Row]]
    targets: Targets
    fitted: list[Model]
    work: float
    operations: float
    widest: float = 0
    tuned_from: float = 0
    tier: Tier = "quick"


def make_plans(
    scenarios: Sequence[Scenario], requests: Requests, seed: int, replicates: float = math.inf
) -> list[ScenarioRun]:
    """Bind every scenario, so that whatever is wrong shows before any runs. Call it in float64.

    Designs are padded to share programs, as far as that pays over this many replicates of each scenario.
    """
    binder, plans = _Binder(requests, _views(scenarios, requests, replicates)), []
    for number, scenario in enumerate(scenarios):
        try:
            plans.append(binder.plan(scenario, _words(number, seed)))
        except InputError as error:
            if len(scenarios) == 1:
                raise
            labels = "".join(f", {name} = {value}" for name, value in scenario.labels.items())
            raise InputError(f"In scenario {number}{labels}: {error}") from error.__cause__
    return plans


def row_source(scenario: Scenario, number: int, seed: int) -> Source:
    """Return what draws the rows of a study's scenario, with no method bound. Call it in float64."""
    coef, _, components = true_values(scenario)
    problem = scenario.model._design.problem()
    distributions = map(bind_distribution, (scenario.effects, scenario.errors))
    return jax.device_get(
        Source(problem, _words(number, seed), coef, components, _live(problem), *distributions)
    )


def _views(scenarios: Sequence[Scenario], requests: Requests, replicates: float) -> dict[Model, Design]:
    """Pad the designs that can do without their rows."""
    if any(callable(method.method) or method.fits_another for method in requests.methods):
        return {}
    models = (own.model for own in scenarios if isinstance(own.model, Model) and _is_normal(own))
    counts = Counter(model for model in models if not model._design.is_structured)
    views: dict[Model, Design] = {}
    for is_simple, most in _PADDED_UP_TO.items():
        chosen = {
            model: replicates * count
            for model, count in counts.items()
            if (len(model._design.terms) == 1) == is_simple
            and replicates * count * len(requests.methods) * (model._design.cost + _STATE) < most
        }
        if len(chosen) > 1 or (chosen and is_simple):  # Alone, it shares only with later studies.
            padded = common_views([model._design for model in chosen], max(chosen.values()))
            views |= zip(chosen, padded, strict=True)
    return views


def _live(problem: Problem) -> np.ndarray:
    """Do `live_coordinates` on the host: its program would depend on the number of rows."""
    compression = problem.compression
    if compression.codes is None:
        return np.arange(problem.x.shape[1]) < problem.n
    squares = np.asarray(compression.cell_basis) ** 2
    return np.concatenate([np.bincount(compression.codes, own, compression.cells) for own in squares]) > 0


def _is_normal(scenario: Scenario) -> bool:
    return scenario.effects == scenario.errors == "normal"


def _words(number: int, seed: int) -> np.ndarray:
    return np.random.SeedSequence([number, seed]).generate_state(2)


class _Binder:
    """Binds scenarios, and does what depends on the design alone once for each design."""

    def __init__(self, requests: Requests, views: dict[Model, Design]) -> None:
        self.requests, self._views = requests, views
        self._made: dict[Any, Any] = {}

    def plan(self, scenario: Scenario, words: np.ndarray, may_pad: bool = True) -> ScenarioRun:
        coef, user, components = true_values(scenario)
        model, design = scenario.model, scenario.model._design
        view = self._views.get(model, design) if may_pad and _is_normal(scenario) else design
        truth = _truth(model, coef, user)
        rows: dict[str, list[Row]] = {"results": [], "intervals": [], "tests": []}
        methods = self.requests.methods
        fitted = [self._once((model, m.name), fitted_model, model, m.fitted, m.residual) for m in methods]
        _require_shares(self.requests, [model, *fitted])
        analyses = tuple(
            self._analysis(
                method, own, view if own is model else None, self._translated(truth, model, own), rows
            )
            for method, own in zip(methods, fitted, strict=True)
        )
        effect_distribution, error_distribution = (
            self._once(id(distribution), bind_distribution, distribution)
            for distribution in (scenario.effects, scenario.errors)
        )
        by_rows = error_distribution is not None or any(isinstance(a, Custom) or a.problem for a in analyses)
        by_rows |= reads_rows(analyses)
        if by_rows and view is not design:
            return self.plan(scenario, words, may_pad=False)
        problem = view.problem()
        source = Source(
            problem=problem if by_rows else rowless(problem),
            words=words,
            coef=coef,
            components=components,
            live=self._once(view, _live, problem),
            effect_distribution=effect_distribution,
            error_distribution=error_distribution,
        )
        work = max(own._design.cost for own in fitted) + (
            design.n if by_rows else design.compressed.flat_x.shape[1]
        )
        intervals = [interval for a in analyses if isinstance(a, BuiltIn) for interval in a.intervals]
        fits = 1 + sum(getattr(interval, "replicates", 0) for interval in intervals)  # A bootstrap refits.
        # Only arrays on the host take the precision of the run that they are sent to.
        program = jax.device_get(Replication(source, analyses))
        work = fits * (work + _STATE)
        procedures = len(rows["intervals"]) + len(rows["tests"])
        operations = (len(methods) + procedures) * work + by_rows * _ROW_OPERATIONS * design.n
        return ScenarioRun(scenario, program, rows, _targets(rows), fitted, work, operations)

    def _once(self, key: Any, make: Any, *arguments: Any, **options: Any) -> Any:
        if key not in self._made:
            self._made[key] = make(*arguments, **options)
        return self._made[key]

    def _translated(self, truth: dict[Key, float], true: Model, fitted: Model) -> dict[Key, float]:
        return truth if fitted is true else self._once((true, fitted), Translation, true, fitted)(truth)

    def _analysis(
        self,
        method: MethodRequest,
        model: Model,
        view: Design | None,
        truth: dict[Key, float],
        rows: dict[str, list[Row]],
    ) -> BuiltIn | Custom:
        """Bind a method, and add its rows. If it fits the true model, `view` is that one's design."""
        design, derived = view or model._design, self.requests.derived
        analysis: BuiltIn | Custom
        if callable(method.method):
            function = UserEstimator(method.method, method.options, method.name, model, derived, run=self)
            keys, analysis = self._once(function, function.keys), Custom(function)
        else:
            keys = parameter_keys(model, derived)
            estimator = self._once(
                ("bind", design, method.name), bind, design, method.method, **method.options
            )
            likelihood = METHODS[method.method].likelihood
            analysis = BuiltIn(
                problem=None if view else design.problem(),
                estimator=estimator,
                parameters=design.parameters,
                intervals=self._procedures("intervals", method, design, estimator, truth, rows),
                tests=self._procedures("tests", method, design, estimator, truth, rows),
                reml=None if likelihood is None else likelihood == "reml",
                variances=len(design.variance_names),
                derived=derived,
            )
        rows["results"] += [
            {"method": method.name, "parameter": title(key), "kind": key[0], "truth": truth.get(key, 0.0)}
            for key in keys
        ]
        return analysis

    def _procedures(
        self,
        table: str,
        method: MethodRequest,
        design: Design,
        estimator: Estimator,
        truth: dict[Key, float],
        rows: dict[str, list[Row]],
    ) -> tuple[Any, ...]:
        """Bind the intervals or the tests that follow a method, and add their rows."""
        bound = []
        for number, request in enumerate(getattr(self.requests, table)):
            if method.name not in request.after:
                continue
            describe, make = KINDS[table]
            row, options = describe(request, design, truth)
            rows[table].append({"method": method.name, **row})
            key = (table, number, design, method.name, row.get("null"))
            bound.append(self._once(key, make, design, request.parameter, estimator=estimator, **options))
        return tuple(bound)


def _require_shares(requests: Requests, models: list[Model]) -> None:
    asked = [*requests.derived, *(own.options.get("of") for own in (*requests.intervals, *requests.tests))]
    if requests.derived and not all(map(_has_one_residual, models)):
        raise InputError(
            "Where the errors' variance differs between rows, in the true model or a fitted one, a term "
            "has no one ratio or intraclass correlation. Study the variances instead."
        )
    if "icc" in asked and not all(has_icc(model._design) for model in models):
        raise InputError(
            "With random slopes, in the true model or a fitted one, the intraclass correlation depends on "
            "the covariates. Study the ratio or the variance instead."
        )


def _has_one_residual(model: Model) -> bool:
    residual = model._design.frame.residual
    return model.variance_names[-1] == "residual" and (residual is None or residual.variance is None)


def _truth(model: Model, coef: np.ndarray, user: np.ndarray) -> dict[Key, float]:
    truth = dict(zip(parameter_keys(model, ()), [*coef.tolist(), *user.tolist()], strict=True))
    if not _has_one_residual(model):
        return truth
    variances = {name: truth["variance", name] for name in model.variance_names}
    for kind, divisor in (("ratio", variances["residual"]), ("icc", sum(variances.values()))):
        truth |= {(kind, name): value / divisor for name, value in variances.items()}
    return truth


def _targets(rows: dict[str, list[Row]]) -> Targets:
    results = rows["results"]
    first = {
        (row["kind"], row["parameter"]): position
        for position, row in enumerate(results)
        if row["method"] == results[0]["method"]
    }
    return Targets(
        truth=np.array([row["truth"] for row in results]),
        baseline=np.array([first.get((row["kind"], row["parameter"]), i) for i, row in enumerate(results)]),
        covered=np.array([row["truth"] for row in rows["intervals"]]),
        alpha=np.array([row["alpha"] for row in rows["tests"]]),
    )
