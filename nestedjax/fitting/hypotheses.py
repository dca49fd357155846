"""Tests and intervals of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from nestedjax.design.parameters import Estimate
from nestedjax.errors import InputError
from nestedjax.fitting.inferring import Inferring
from nestedjax.geometry import clusters
from nestedjax.inference.contrasts import t_interval
from nestedjax.inference.profile import ProfileCurve
from nestedjax.inference.sandwich import ClusterRobust, robust_spread
from nestedjax.methods import procedures, targets
from nestedjax.methods.catalogue import METHODS
from nestedjax.methods.targets import Contrasts, Variance
from nestedjax.methods.term_contrasts import term_contrasts
from nestedjax.report.table import Table
from nestedjax.support import checks
from nestedjax.support.wording import quoted

_COVARIANCE_METHODS = {
    "coef": ("model", "kenward-roger", "cr2"),
    "variances": ("model", "observed", "robust"),
}


class Interval(NamedTuple):
    """A confidence interval, which unpacks as `low, high`.

    Attributes:
        low: The lower end.
        high: The upper end, which is infinite if the data set no bound.
    """

    low: float
    high: float


@dataclass(frozen=True)
class Test:
    """The result of a test.

    Attributes:
        statistic: t for one contrast, F for a term or a list of contrasts, χ² for a likelihood ratio; or
            an exact test's own.
        df: Its degrees of freedom; for F, the pair of the numerator's and the denominator's.
        p: The p-value.
        method: The method that was used.
    """

    statistic: float
    df: Any
    p: float
    method: str


@dataclass(frozen=True)
class Profile:
    """A profile likelihood.

    Attributes:
        name: What was profiled.
        of: `coef`, `variance`, `ratio` or `icc`.
        method: The likelihood, `ml` or `reml`.
        estimate: The value at its maximum.
        values: Increasing values of the quantity.
        deviance: At each, twice the fall of the log-likelihood from its maximum.
    """

    name: Any
    of: str
    method: str
    estimate: float
    values: np.ndarray
    deviance: np.ndarray


class InferenceMethods(Inferring):
    """Tests and intervals of a fit."""

    def interval(
        self,
        name: Any,
        *,
        of: str | None = None,
        method: str | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> Interval:
        """Return a confidence interval.

        Args:
            name: A coefficient, a variance, or a contrast such as `{"f[T.b]": 1, "f[T.c]": -1}`.
            of: For a random term, `variance` (the default), its `ratio` to the residual variance, or `icc`,
                its share of the sum of all variances. `coef` picks a coefficient that has a term's name.
            method: For a coefficient, `satterthwaite` (the default), `kenward-roger`, `wald`, `profile`,
                `bootstrap` or `cr2`. For a variance, `mls` (modified large-sample, the default), `profile`,
                `wald`, `bootstrap` or `robust`. For either, an exact method such as `exact`.
            level: The confidence level.
            **options: The method's own, such as `replicates=` and `seed=`, or `cluster=`.
        """
        low, high = map(float, self._interval(name, of, method, level, options))
        _require_numbers([low, high], f"interval for {quoted(name)}")
        return Interval(low, high)

    def _interval(self, name: Any, of: str | None, method: str | None, level: float, options: Any) -> Any:
        design, target = self._design, targets.resolve(self._design, name, of)
        if method == "cr2" and isinstance(target, Contrasts) and len(target.matrix) == 1:
            statistics = self._cluster_robust(options, target).t_statistics(target.matrix[0])
            return t_interval(*statistics, targets.checked_level(level))
        if method == "robust" and isinstance(target, Variance):
            conclude = procedures.modified_interval(design, target, targets.checked_level(level))
            return conclude(self._curvature("mls"), self._robust_spread(True, options))
        return self._run(
            self._bound(procedures.bind_interval, name, options, of=of, method=method, level=level)
        )

    def _bound(self, bind: Callable[..., Any], name: Any, options: dict[str, Any], **arguments: Any) -> Any:
        """Return an interval or a test for this fit's design and estimator."""
        for option in options.keys() & {"single", "design", "estimator"}:
            raise InputError(
                f"The tests and intervals of a fit have no option '{option}'. Leave it out. For another "
                "estimator, fit again by that method."
            )
        with jax.enable_x64(True):
            return bind(self._design, name, single=True, estimator=self._estimator, **arguments, **options)

    def test(
        self, name: Any, *, of: str | None = None, method: str | None = None, null: Any = 0.0, **options: Any
    ) -> Test:
        """Test a hypothesis.

        Args:
            name: A coefficient or a contrast, for a t test; a fixed term (type III) or a list of
                coefficients or contrasts, for an F test; or a variance.
            of: `coef` or `ratio`, where a name is both a coefficient's and a random term's.
            method: For coefficients, `satterthwaite` (the default), `kenward-roger`, `wald`,
                `likelihood-ratio`, `cr2` or an exact method. For a variance, `exact` (the default where it
                applies), another exact method, or `likelihood-ratio`.
            null: The value under the null hypothesis. For a random term it is the ratio, which is tested
                against larger ones. All other tests are two-sided.
            **options: The method's own.
        """
        design, target = self._design, procedures.tested(self._design, name, of)
        if method == "cr2" and isinstance(target, Contrasts):
            values = targets.checked_null(null, len(target.matrix))
            outcome = self._cluster_robust(options, target).test(target.matrix, values, target.joint)
        else:
            with jax.enable_x64(True):
                if method is None:
                    method = procedures.default_test(design, target, null, True, options)
            outcome = self._run(
                self._bound(procedures.bind_test, name, options, of=of, method=method, null=null)
            )
        statistic, p, df = float(outcome.statistic), float(outcome.p), np.asarray(outcome.df, float).tolist()
        _require_numbers([statistic, p], f"test of {quoted(name)}")
        return Test(statistic, tuple(df) if isinstance(df, list) else df, p, str(method))

    def term_tests(self, type: int = 3, *, method: str = "satterthwaite", **options: Any) -> Table:
        """Test each fixed term by F.

        Args:
            type: 3 tests a term averaged over the levels of the other factors, at covariates of zero.
                2 tests it after all terms but those that contain it.
            method: `satterthwaite`, `kenward-roger`, `wald`, `cr2`, or an exact method for coefficients.
            **options: The method's own.

        Returns:
            A table with the columns `term`, `df`, `denominator df`, `F` and `p`.
        """
        if type not in (2, 3):
            raise InputError(f"type must be 2 or 3. It is {type!r}.")
        if method == "likelihood-ratio":
            raise InputError(
                "These tables hold F tests. For a likelihood-ratio test of a term, fit the model without it, "
                "and test the two fits with compare()."
            )
        rows, notes = [], []
        for term in self._design.frame.fixed_terms:
            if term == "Intercept":
                continue
            contrasts = term_contrasts(self._design, term, type)
            if len(contrasts):
                test = self.test(contrasts, method=method, **options)
                rows.append([term, int(test.df[0]), test.df[1], test.statistic, test.p])
            else:
                notes.append(f"{quoted(term)} adds nothing to the other terms, so it has no test.")
        title = f"Type {'I' * int(type)} tests of the fixed terms ({method})"
        return Table(["term", "df", "denominator df", "F", "p"], rows, title, notes, {"p": "p"})

    def profile(
        self, name: Any, *, of: str | None = None, level: float = 0.99, points: int = 41, values: Any = None
    ) -> Profile:
        """Return the profile likelihood of a quantity, across its profile interval or at given values.

        Args:
            name: As for `interval`.
            of: As for `interval`.
            level: That of the interval.
            points: How many values to take from it.
            values: The values to profile at. No interval is then sought, which saves time.
        """
        target = targets.single(self._design, name, of)
        of = "coef" if isinstance(target, Contrasts) else target.of
        if values is None:
            values = self._profiled_range(name, of, level, checks.whole("points", points, 2))
        values, reml = (
            targets.checked_values(values, name, of),
            procedures.profiles_reml(self._estimator, target),
        )
        best = self._maximum(reml)
        if isinstance(target, Contrasts):
            estimate = target.matrix[0] @ best._solution.coef
        else:
            estimate = targets.quantity(self._design, target).at(best._solution.working)
        held = values / (1 - values) if of == "icc" else values
        deviance = best._run(ProfileCurve(targets.constraint(self._design, target, reml), held))
        _require_numbers(deviance, f"profile of {quoted(name)}")
        return Profile(name, of, best.method, float(estimate), values, deviance)

    def _profiled_range(self, name: Any, of: str, level: float, points: int) -> np.ndarray:
        low, high = self.interval(name, of=of, method="profile", level=level)
        if of == "coef":
            return np.linspace(low, high, points)
        if high == (1 if of == "icc" else math.inf) or (name == "residual" and low == 0):
            raise InputError(
                f"The profile of {quoted(name)} stays within level {level} all the way to a residual "
                "variance of zero, so it has no end to draw to. Give a lower level, or values=."
            )
        # Even in the standard deviation, and clear of a zero at which covariances have no meaning.
        return np.linspace(max(low, 1e-9 * high) ** 0.5, high**0.5, points) ** 2

    def bootstrap(self, replicates: int = procedures.REPLICATES, *, seed: int = 0) -> Estimate:
        """Draw data sets from the fitted normal model, and refit each by the fit's own method.

        Args:
            replicates: How many.
            seed: The same seed gives the same draws.

        Returns:
            The estimates, as NumPy arrays with one row for each replicate.
        """
        count, seed = checks.whole("replicates", replicates, 1), checks.whole("seed", seed, 0)
        return Estimate.of(self._design, jax.tree.map(np.copy, self._replicates(count, seed)))

    def vcov(self, of: str = "coef", *, method: str = "model", **options: Any) -> np.ndarray:
        """Return the covariance matrix of the estimates.

        Args:
            of: `coef`, or `variances` for the variances and then the covariances of the random terms. The
                latter is that of the ML estimates after ML, and otherwise that of the REML estimates.
            method: `model`, which for variances inverts the expected information. For coefficients also
                `kenward-roger`, or `cr2` (Bell and McCaffrey 2002). For variances also `observed`, or
                `robust`, the sandwich that holds without normality.
            **options: For `cr2` and `robust`, `cluster=`.
        """
        if not isinstance(of, str) or of not in _COVARIANCE_METHODS:
            raise InputError(f"of={of!r} is unknown. Choose 'coef' or 'variances'.")
        if method not in _COVARIANCE_METHODS[of]:
            choices = ", ".join(_COVARIANCE_METHODS[of])
            raise InputError(f"of='{of}' has no method {method!r}. Choose one of: {choices}.")
        if method not in procedures.ROW_METHODS:
            checks.require_options(method, options)
        if of == "variances":
            if method == "robust":
                own = self._robust_spread(not procedures.maximises(self._estimator, False), options)
            else:
                curvature = self._curvature("likelihood")
                own = curvature.expected if method == "model" else curvature.observed
            to_user = self._design.to_user
        elif method == "model":
            return self.coef_covariance.copy()
        else:
            own = (
                self._cluster_robust(options).covariance
                if method == "cr2"
                else self._curvature(method).adjusted
            )
            to_user = self._design.compressed.basis
        _require_numbers(own, "covariance")
        return to_user @ own @ to_user.T

    @property
    def aic(self) -> float | None:
        """Akaike's criterion of an ML or REML fit, counting coefficients and variances as lme4 does."""
        return self._criteria[0] if METHODS[self.method].likelihood else None

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion of an ML or REML fit, with the number of rows as the sample size."""
        return self._criteria[1] if METHODS[self.method].likelihood else None

    def _cluster_robust(self, options: dict[str, Any], target: Contrasts | None = None) -> ClusterRobust:
        """Return the CR2 covariance, or refuse a target that it cannot judge."""
        design, basis = self._design, self._design.compressed.basis
        cluster = procedures.cluster_option("cr2", options, self._estimator)
        robust = self._remembered.get("cr2") if cluster is None else None
        if robust is None:
            robust = ClusterRobust.of(clusters.cut(design, cluster), basis, self._y, self._solution)
        if cluster is None:
            self._remembered["cr2"] = robust
        if target is None:
            return robust
        count, df = len(target.matrix), robust.wishart_df(np.linalg.qr((target.matrix @ basis).T)[0].T)
        if np.isnan(df):
            raise InputError(
                "A contrast rests in part on a single cluster that the fixed effects fit exactly, as they do "
                "the only treated one. Its residuals say nothing of that error. Use method 'kenward-roger'."
            )
        if df <= count - 1 or count >= len(robust.variances):
            raise clusters.too_few_clusters(len(robust.variances), count)
        return robust

    def _robust_spread(self, reml: bool, options: dict[str, Any]) -> np.ndarray:
        cluster, best = procedures.cluster_option("robust", options, self._estimator), self._maximum(reml)
        clustering, bread = clusters.cut(self._design, cluster, variances=True), best._curvature("likelihood")
        return robust_spread(clustering, self._y, best._solution, bread.expected, reml)


def _require_numbers(values: Any, what: str) -> None:
    if np.isnan(values).any():
        raise InputError(
            f"The {what} cannot be computed by this method: the data hold too little information about "
            "the variances, or a refit did not converge. Try another method, or simplify the random terms."
        )
