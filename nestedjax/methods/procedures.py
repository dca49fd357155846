"""Tests and intervals by name, as pytrees that are called as `procedure(problem, response, solution)`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.estimators.base import Estimator
from nestedjax.estimators.fixed import KnownVariances
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.geometry.clusters import cut
from nestedjax.inference.bootstrap import BootstrapInterval, Resampler
from nestedjax.inference.contrasts import ContrastInterval, ContrastTest
from nestedjax.inference.derived import DeltaInterval, Derived
from nestedjax.inference.large_sample import ModifiedInterval, WaldInterval
from nestedjax.inference.profile import LikelihoodRatioTest, ProfileInterval
from nestedjax.inference.sandwich import ByRows, Clustering, RobustContrasts, RobustVariance
from nestedjax.inference.uncertainty import CurvatureMeter, FromCurvature
from nestedjax.likelihood.draws import live_coordinates
from nestedjax.likelihood.problem import Problem, Response, Solution
from nestedjax.methods import targets
from nestedjax.methods.procedure_catalogue import INTERVALS, REPLICATES, TESTS, look_up, serving_all
from nestedjax.methods.targets import Contrasts, Variance
from nestedjax.methods.variance_names import error_names
from nestedjax.runtime.compiling import quick_jit
from nestedjax.structures.base import pytree, static
from nestedjax.support import checks
from nestedjax.support.wording import quoted

_NEED_AN_ESTIMATE = (FromCurvature, ByRows, BootstrapInterval, ProfileInterval, LikelihoodRatioTest)

_live_coordinates = quick_jit(live_coordinates)


@pytree
class Refitted:
    """A procedure that stands on the ML or the REML estimate, whichever estimate it is handed."""

    procedure: Any
    reml: bool = static()

    def __call__(self, problem: Problem, response: Response, solution: Solution) -> Any:
        return run_after(MaximumLikelihood(self.reml), self.procedure, problem, response)


def run_after(estimator: Estimator, procedure: Any, problem: Problem, response: Response) -> Any:
    """Estimate, if a procedure needs it, and run the procedure. An estimate that fails gives NaN."""
    if not issubclass(type(procedure), _NEED_AN_ESTIMATE):
        return procedure(problem, response, None)
    solution = estimator(problem, response)
    found = procedure(problem, response, solution)
    return jax.tree.map(lambda part: jnp.where(solution.converged, part, jnp.nan), found)


def bind_interval(
    design: Design,
    name: Any,
    *,
    of: str | None = None,
    method: str | None = None,
    level: float = 0.95,
    single: bool = False,
    estimator: Estimator | None = None,
    **options: Any,
) -> Any:
    """Return the procedure that gives (low, high), for `design.problem(single=single)`.

    `estimator` is the one whose solution it will be handed; None stands for REML. The other arguments
    are those of `Fit.interval`.
    """
    target, confidence = targets.single(design, name, of), np.asarray(checks.probability("level", level))
    estimator = MaximumLikelihood(True) if estimator is None else estimator
    method = default_interval(design, target) if method is None else method
    if _basis(design, "interval", target, method, options) == "exact":
        from nestedjax.methods import exact

        return exact.bind_interval(design, target, method, level, single, options)
    about = target.matrix if isinstance(target, Contrasts) else targets.quantity(design, target)
    if method == "bootstrap":
        replicates, seed = bootstrap_options(options)
        return BootstrapInterval(resampler(design, estimator, seed, single), about, confidence, replicates)
    if method == "cr2":
        require_gls(estimator)
        return RobustContrasts(_clustering(design, options, single), None, about, level=confidence)
    if method == "robust" and isinstance(target, Variance):
        clustering = _clustering(design, options, single, variances=True)
        conclude = modified_interval(design, target, confidence)
        return _on_maximum(RobustVariance(clustering, None, _at_maximum(True), conclude), estimator, True)
    if method == "profile":
        reml = profiles_reml(estimator, target)
        threshold, as_share = np.asarray(special.chdtri(1, 1 - level)), np.bool_(holds_odds(design, target))
        interval = ProfileInterval(targets.constraint(design, target, reml), threshold, as_share)
        return _on_maximum(interval, estimator, reml)
    if isinstance(target, Contrasts):
        return local(ContrastInterval(target.matrix, confidence, method), estimator, method)
    if isinstance(about, Derived):
        return local(DeltaInterval(about, confidence), estimator, "likelihood")
    if method == "wald":
        return local(WaldInterval(targets.quantity(design, target), confidence), estimator, "likelihood")
    return local(modified_interval(design, target, confidence), estimator, "mls")


def bind_test(
    design: Design,
    name: Any,
    *,
    of: str | None = None,
    method: str | None = None,
    null: Any = 0.0,
    single: bool = False,
    estimator: Estimator | None = None,
    **options: Any,
) -> Any:
    """Return the procedure that gives (statistic, df, p). The arguments are as for `bind_interval`."""
    target = tested(design, name, of, null)
    estimator = MaximumLikelihood(True) if estimator is None else estimator
    method = default_test(design, target, null, single, options) if method is None else method
    basis = _basis(design, "test", target, method, options)
    if basis == "exact":
        from nestedjax.methods import exact

        return exact.bind_test(design, target, method, null, single, options)
    values = targets.checked_null(null, len(target.matrix) if isinstance(target, Contrasts) else 1)
    if isinstance(target, Contrasts) and basis == "clusters":
        require_gls(estimator)
        clustering = _clustering(design, options, single, coefficients=len(values))
        return RobustContrasts(clustering, None, target.matrix, null=values, joint=target.joint)
    if isinstance(target, Contrasts) and basis == "curvature":
        return local(ContrastTest(target.matrix, values, method, target.joint), estimator, method)
    _require_one_parameter(design, target, values)
    reml = profiles_reml(estimator, target)
    test = LikelihoodRatioTest(targets.constraint(design, target, reml), values.reshape(()))
    return _on_maximum(test, estimator, reml)


def tested(design: Design, name: Any, of: str | None, null: Any = 0) -> Contrasts | Variance:
    """Resolve the subject of a test. The null value of a random term is its ratio."""
    if of == "icc":
        raise InputError(
            "The null of a random term is its ratio. Leave out of='icc', and give null= as a ratio."
        )
    target = targets.resolve(design, name, of)
    if of == "heritability" and target.kind == "variance":
        raise InputError("The null of a random term is its ratio. Leave out of=, and give null= as a ratio.")
    if isinstance(target, Contrasts) or target.kind != "variance" or target.name in error_names(design):
        return target
    if of == "variance" and targets.checked_null(null, 1)[0] != 0:
        raise InputError(
            f"Only zero can be tested as the variance of {quoted(name)}: any other null is its ratio to the "
            "residual variance. Use of='ratio', or see whether the variance's interval holds the value."
        )
    return Variance(name, "ratio")


def default_interval(design: Design, target: Contrasts | Variance) -> str:
    """Choose an interval. A known covariance has no mean squares to speak of, so it is profiled if cheap."""
    if isinstance(target, Contrasts):
        return "satterthwaite"
    if design.is_structured:
        return "wald"
    if target.kind != "variance":
        return "wald" if design.problem(single=True).grid.costly else "profile"
    return "profile" if design.covariances and not design.problem(single=True).grid.costly else "mls"


def default_test(
    design: Design, target: Contrasts | Variance, null: Any, single: bool, options: Iterable[str] = ()
) -> str:
    """Choose a test: for a variance, the exact one where there is one, or where its options are given."""
    if isinstance(target, Contrasts):
        return "satterthwaite"
    if {"given", "form"} & set(options):
        return "exact"
    if design.is_structured or target.kind != "variance":
        return "likelihood-ratio"
    from nestedjax.methods import exact

    try:
        exact.bind_test(design, target, "exact", null, single, {})
    except InputError:
        return "likelihood-ratio"
    return "exact"


def holds_odds(design: Design, target: Contrasts | Variance) -> bool:
    """Tell whether a target's profile is in the odds of its value."""
    return isinstance(target, Variance) and target.of == "icc" and not design.is_structured


def maximises(estimator: Estimator, reml: bool) -> bool:
    """Tell whether an estimator gives the global maximum of this likelihood."""
    return isinstance(estimator, MaximumLikelihood) and estimator.reml == reml


def profiles_reml(estimator: Estimator, target: Contrasts | Variance) -> bool:
    """Tell which likelihood to profile. The restricted one has no coefficients in it."""
    return isinstance(target, Variance) and not maximises(estimator, reml=False)


def local(conclude: Any, estimator: Estimator, method: str) -> FromCurvature | Refitted:
    """Give a conclusion the curvature that a method calls for.

    Wald's and Satterthwaite's methods keep the estimator's own coefficients and standard errors.
    `likelihood` takes ML's curvature after ML and otherwise REML's. All else is defined for REML alone.
    """
    reml = not maximises(estimator, reml=False)
    if method in ("wald", "satterthwaite"):
        own = None if estimator.is_gls else estimator
        known = [True, estimator.scaled] if isinstance(estimator, KnownVariances) else [False, False]
        meter = CurvatureMeter(np.bool_(reml), np.bool_(maximises(estimator, reml)), np.array(known), own)
        return FromCurvature(meter, conclude)
    reml = reml or method != "likelihood"
    return _on_maximum(FromCurvature(_at_maximum(reml), conclude), estimator, reml)


def modified_interval(design: Design, target: Variance, level: np.ndarray) -> ModifiedInterval:
    """Order the variances as the strata of an analysis of variance, from the residual outward."""
    levels = [term.partition.count for term in design.terms for _ in term.source.names]
    names = design.variance_names
    # The other columns of its own grouping come after the target, and so play no part in its interval.
    order = sorted(range(len(levels)), key=lambda k: (-levels[k], names[k] != target.name))
    order = [len(levels), *order]
    return ModifiedInterval(
        targets.quantity(design, target), level, design.to_user[order], design.from_user[:, order]
    )


def resampler(design: Design, estimator: Estimator, seed: int, single: bool) -> Resampler:
    """Prepare a parametric bootstrap."""
    with jax.ensure_compile_time_eval():
        live = np.asarray(_live_coordinates(design.problem(single=single)))
    return Resampler(estimator, live, np.asarray(seed, np.uint32))


def bootstrap_options(options: Mapping[str, Any]) -> tuple[int, int]:
    """Return the checked number of replicates, and the seed."""
    replicates = checks.whole("replicates", options.get("replicates", REPLICATES), 20)
    return replicates, checks.whole("seed", options.get("seed", 0), 0)


def require_gls(estimator: Estimator) -> None:
    """Refuse `cr2` after an estimator whose residuals it does not describe."""
    if not estimator.is_gls:
        raise InputError(
            "Method 'cr2' needs generalised least squares, which this method is not. Fit by 'reml'."
        )


def _basis(
    design: Design, what: Any, target: Contrasts | Variance, method: Any, options: Iterable[str]
) -> str:
    """Return what a method stands on, if it serves this target and this design."""
    found = look_up(what, target.kind, method, options)
    if found.linear:
        design.require_linear(
            f"Method '{method}'", serving_all((INTERVALS if what == "interval" else TESTS)[target.kind])
        )
    return found.basis


def _clustering(design: Design, options: Mapping[str, Any], single: bool, **needs: Any) -> Clustering:
    """One fit reads the clusters once, in NumPy, and so need not hold them all."""
    clustering = cut(design, options.get("cluster"), **needs)
    return clustering if single else replace(clustering, batches=tuple(clustering.batches))


def _at_maximum(reml: bool) -> CurvatureMeter:
    return CurvatureMeter(np.bool_(reml), np.True_, np.zeros(2, bool))


def _on_maximum(procedure: Any, estimator: Estimator, reml: bool) -> Any:
    return procedure if maximises(estimator, reml) else Refitted(procedure, reml)


def _require_one_parameter(design: Design, target: Contrasts | Variance, null: np.ndarray) -> None:
    """Refuse a likelihood-ratio test whose null hypothesis is more than one value of one parameter."""
    cure = "Fit the model without it, and test the two fits with compare()."
    if isinstance(target, Contrasts):
        if len(null) > 1:
            raise InputError(
                f"This likelihood-ratio test is of one contrast, and the hypothesis has {len(null)}. {cure}"
            )
    elif target.kind != "variance":
        targets.checked_values(design, target, null)
    elif targets.null_variance(target.name, null) == 0 and any(
        term.width > 1
        and (
            target.name in term.source.names
            or (not term.slots[0] and target.name.endswith(f"|{term.source.group}"))
        )
        for term in design.terms
    ):
        raise InputError(f"If the variance {quoted(target.name)} is zero, so are its covariances. {cure}")
