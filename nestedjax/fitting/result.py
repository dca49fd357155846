"""`Fit`: one fitted data set. Its methods hand their work to the functions of this package.

Those that a summary does not need are imported on first use, which shortens the wait for a first fit.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nestedjax.design.design import Design
from nestedjax.design.parameters import Estimate, Params
from nestedjax.fitting import decomposition, estimates, hypotheses, summary, terms
from nestedjax.fitting.evaluation import remembered
from nestedjax.fitting.prediction import means, predict
from nestedjax.methods.catalogue import METHODS, bind
from nestedjax.methods.procedure_catalogue import REPLICATES
from nestedjax.report.summary import Summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from nestedjax.fitting.anova import AnovaTable
    from nestedjax.fitting.diagnostics import Diagnostics
    from nestedjax.fitting.hypotheses import Interval, Profile, Test
    from nestedjax.fitting.prediction.assessment import Prediction
    from nestedjax.model.model import Model
    from nestedjax.report.table import Table

# A name, the weights of a contrast, or a list or matrix of them.
Target = str | Mapping[str, float] | Sequence[Any] | np.ndarray


class Fit:
    """A mixed model fitted to one data set, as `fit` returns it.

    Attributes:
        formula: The model.
        method: The estimator.
        n_obs: The number of rows that were used.
        n_dropped: The number that were dropped for a missing value.
        groups: The number of levels of each grouping.
        aliased: The fixed effects that were dropped, as combinations of earlier ones.
        coef: The fixed effects, by name.
        se: Their standard errors.
        coef_covariance: Their covariance matrix, in the order of `coef`.
        variances: The variances, by name, with the errors' last: `residual`, or one such as
            `f[a]|residual` for each level.
        covariances: The covariances within correlated terms. `x|a` is that of slope x with a's intercept.
        structure: The correlations, ranges, powers and loadings of structured errors and terms, by name.
        loglik: The log-likelihood that the method maximises, or else the restricted one.
        converged: Whether the method reached its solution; for ML and REML, whether the KKT conditions hold.

    Examples:
        >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
        >>> round(fit.coef["x"], 2), round(fit.variances["dialyzer"])
        (4.41, 1800)
    """

    def __init__(
        self,
        design: Design,
        y: np.ndarray,
        method: str,
        options: Mapping[str, Any],
        inputs: Sequence[Any] = (),
    ) -> None:
        self._design, self._y, self._options = design, y, dict(options)
        self._inputs = inputs  # The files that were read, which a report must not overwrite.
        self._remembered: dict[Any, Any] = {}
        self._problem = design.problem(single=True)
        with jax.enable_x64(True):
            self._estimator = bind(design, method, single=True, **options)
        self._response, self._solution, covariance = estimates.solve(design, self._estimator, y)
        variances, covariances, structure = design.parts(self._solution.components)
        self.formula: str = design.frame.formula
        self.method: str = method
        self.n_obs: int = design.n
        self.n_dropped: int = design.frame.n_dropped
        self.groups: dict[str, int] = design.groups
        self.aliased: list[str] = list(design.aliased)
        self.coef: dict[str, float] = estimates.named(design.coef_names, self._solution.coef)
        self.se: dict[str, float] = estimates.named(design.coef_names, np.sqrt(np.diag(covariance)))
        self.coef_covariance: np.ndarray = covariance
        self.variances: dict[str, float] = estimates.named(design.variance_names, variances)
        self.covariances: dict[str, float] = estimates.named(design.covariance_names, covariances)
        self.structure: dict[str, float] = estimates.named(design.structure_names, structure)
        self.loglik: float = float(self._solution.loglik)
        self.converged: bool = bool(self._solution.converged)

    @cached_property
    def model(self) -> Model:
        """The fit's design, to simulate on or to refit."""
        from nestedjax.model.model import Model

        return Model._of(self._design)

    @property
    def params(self) -> Params:
        """The estimates as parameters, to simulate from."""
        parts = self.coef, self.variances, self.covariances, *[self.structure] * bool(self.structure)
        return Params(*(np.array(list(part.values())) for part in parts))

    @property
    def aic(self) -> float | None:
        """Akaike's criterion of an ML or REML fit, counting coefficients and variances as lme4 does."""
        return self._penalised(2)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion of an ML or REML fit, with the number of rows as the sample size."""
        return self._penalised(math.log(self.n_obs))

    @property
    def r2(self) -> dict[str, float]:
        """R² after Nakagawa and Schielzeth (2013) and, with slopes, Johnson (2014).

        `marginal` is the fixed effects' share of the variance of a row. `conditional` adds that of the
        random terms. `interval("marginal", of="r2")` gives a bootstrap interval.
        """
        found = decomposition.r_squared(self._design, self._solution.coef, self._solution.working)
        return {name: float(value) for name, value in found.items()}

    def _penalised(self, penalty: float) -> float | None:
        return penalty * self._n_parameters - 2 * self.loglik if METHODS[self.method].likelihood else None

    @property
    def _n_parameters(self) -> int:
        return len(self.coef) + self._design.size

    @property
    def boundary(self) -> list[str]:
        """The names of the variances that are estimated at exactly zero, and of `structure` at a bound."""
        return estimates.boundary(self._design, self.variances.values(), self.structure.values())

    @property
    def singular(self) -> list[str]:
        """The groupings whose covariance matrix is estimated on its boundary, with less than full rank."""
        return estimates.singular(self)

    @property
    def correlations(self) -> dict[str, float | None]:
        """The correlations, named as `covariances` are. One of a zero variance is None."""
        return estimates.correlations(self)

    @cached_property
    def ranef(self) -> dict[str, dict[str, float]]:
        """The BLUP of each level, under the name of its variance."""
        return estimates.ranef(self)

    @property
    def warnings(self) -> list[str]:
        """What the user should know before trusting the numbers, as sentences."""
        return estimates.cautions(self)

    def summary(self, *, level: float = 0.95, df: str = "satterthwaite") -> Summary:
        """Return the tables that `print(fit)` shows.

        Args:
            level: The coverage of the intervals.
            df: The coefficients' degrees of freedom: `satterthwaite`, `kenward-roger` after REML, or `wald`
                for none.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.summary(level=0.9).to_dict()["level"]
            0.9
        """
        return remembered(self, repr((level, df)), lambda: Summary(summary.described(self, level, df)))

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as plain data, as `nestedjax fit --json` prints it.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> round(fit.to_dict()["icc"]["dialyzer"]["estimate"], 2)
            0.67
        """
        return self.summary().to_dict()

    def to_frame(self) -> pd.DataFrame:
        """Return a tidy frame, with a row for each coefficient, variance, covariance and ICC.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.to_frame()["kind"].tolist()
            ['coef', 'coef', 'variance', 'variance', 'icc']
        """
        return self.summary().table().to_frame()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def interval(
        self,
        name: Target,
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
                For a name in `covariances`, `covariance` or `correlation`. With `r2`, the name is `marginal`
                or `conditional`. For a name in `structure`, `structure`. For one trait's variance,
                `heritability`.
            method: For a coefficient, `satterthwaite` (the default), `kenward-roger`, `wald`, `profile`,
                `bootstrap` or `cr2`. For a variance, `mls` (modified large-sample, the default), `profile`,
                `wald`, `bootstrap` or `robust`. For either, an exact method such as `exact`. For the
                others, `profile` (the default), `wald` or `bootstrap`; for R², only the last. With a
                structure, only those three serve any parameter of the covariance, and `wald` is the default.
            level: The confidence level.
            **options: For `bootstrap`, `replicates=` (2,000) and `seed=` (0). For `cr2` and `robust`,
                `cluster=`: a grouping, or a label for each row. For the exact methods, `given=` (the known
                ratios of other terms), `form=` (the statistic for an outer term), `truncate=` (False allows
                negative ratios) and `term=` (the grouping of `between`).

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> [round(end, 2) for end in fit.interval("x")]
            [4.35, 4.47]
            >>> [round(end, 2) for end in fit.interval("dialyzer", of="icc")]
            [0.46, 0.84]
        """
        return hypotheses.interval(self, name, of, method, level, options)

    def test(
        self,
        name: Target,
        *,
        of: str | None = None,
        method: str | None = None,
        null: ArrayLike = 0.0,
        **options: Any,
    ) -> Test:
        """Test a hypothesis.

        Args:
            name: A coefficient or a contrast, for a t test; a fixed term (type III) or a list of
                coefficients or contrasts, for an F test; a variance; or a name in `covariances` or
                `structure`, which is tested by `likelihood-ratio`.
            of: As for `interval`, where a name stands for two things. A variance's is `ratio`.
            method: For coefficients, `satterthwaite` (the default), `kenward-roger`, `wald`,
                `likelihood-ratio`, `cr2` or an exact method. For a variance, `exact` (the default where it
                applies), another exact method, or `likelihood-ratio`.
            null: The value under the null hypothesis. For a random term it is the ratio, which is tested
                against larger ones. All other tests are two-sided.
            **options: `cluster=`, `given=`, `form=` and `term=`, as for `interval`. For `spjotvoll`,
                `alternative=`, the ratio to be most powerful against. For `rlrt`, `replicates=` (100,000)
                and `seed=` (0).

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> test = fit.test("x", null=4.5)
            >>> round(test.statistic, 1), round(test.df)
            (-2.8, 50)
        """
        return hypotheses.test(self, name, of, method, null, options)

    def term_tests(self, type: int = 3, *, method: str = "satterthwaite", **options: Any) -> Table:
        """Test each fixed term by F.

        Args:
            type: 3 tests a term averaged over the levels of the other factors, at covariates of zero.
                2 tests it after all terms but those that contain it. 1 tests it after those before it.
            method: `satterthwaite`, `kenward-roger`, `wald`, `cr2`, or an exact method for coefficients.
            **options: `cluster=`, `given=` or `term=`, as for `interval`.

        Returns:
            A table with the columns `term`, `df`, `denominator df`, `F` and `p`.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.term_tests(type=2).to_frame()["term"].tolist()
            ['x']
        """
        return terms.term_tests(self, type, method, options)

    def drop1(self, *, method: str = "chi2", **options: Any) -> Table:
        """Test each fixed term that is part of no interaction, by refitting without it.

        All fits are by ML, whatever this one's method. With few groups the χ² p-values are too small:
        prefer the bootstrap, or `term_tests`.

        Args:
            method: `chi2`, or `bootstrap`, which simulates the statistic from each smaller model.
            **options: For the bootstrap, `replicates=` (2,000) and `seed=` (0).

        Returns:
            A table with the columns `term`, `parameters`, `loglik`, `AIC`, `statistic`, `df` and `p`. Its
            first row, `<none>`, is the whole model.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.drop1().to_frame()["term"].tolist()
            ['<none>', 'x']
        """
        from nestedjax.fitting import reductions

        return reductions.drop1(self, method, options)

    def random_tests(self, *, method: str = "chi2", **options: Any) -> Table:
        """Test each random term by refitting without it, as lmerTest's `ranova` does.

        A term with slopes loses each slope in turn, with its covariances. The fits are by ML after ML, and
        otherwise by REML.

        Args:
            method: `chi2`, or `bootstrap`, which simulates the statistic from each smaller model.
            **options: For the bootstrap, `replicates=` (2,000) and `seed=` (0).

        Returns:
            A table with the columns of `drop1`. With `chi2`, `p` is from the plain χ² distribution, and the
            further column `boundary p` allows for a variance of zero (Stram and Lee 1994).

        Examples:
            >>> fit = nj.fit("y ~ (1 | sire/dam)", nj.example("milk"))
            >>> fit.random_tests().to_frame()["term"].tolist()
            ['<none>', '(1 | sire)', '(1 | sire:dam)']
        """
        from nestedjax.fitting import reductions

        return reductions.random_tests(self, method, options)

    def profile(
        self,
        name: Target,
        *,
        of: str | None = None,
        level: float = 0.99,
        points: int = 41,
        values: ArrayLike | None = None,
    ) -> Profile:
        """Return the profile likelihood of a quantity, across its profile interval or at given values.

        Args:
            name: As for `interval`.
            of: As for `interval`.
            level: That of the interval.
            points: How many values to take from it.
            values: The values to profile at. No interval is then sought, which saves time.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.profile("dialyzer", values=[1000, 1800, 4000]).deviance.round().tolist()
            [2.0, 0.0, 3.0]
        """
        return hypotheses.profile(self, name, of, level, points, values)

    def bootstrap(self, replicates: int = REPLICATES, *, seed: int = 0) -> Estimate:
        """Draw data sets from the fitted normal model, and refit each by the fit's own method.

        Args:
            replicates: How many.
            seed: The same seed gives the same draws.

        Returns:
            The estimates, as NumPy arrays with one row for each replicate.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.bootstrap(100, seed=1).variances.shape
            (100, 2)
        """
        return hypotheses.bootstrap(self, replicates, seed)

    def vcov(self, of: str = "coef", *, method: str = "model", **options: Any) -> np.ndarray:
        """Return the covariance matrix of the estimates.

        Args:
            of: `coef`, or `variances` for the variances, then the covariances, then any `structure`.
                The latter is that of the ML estimates after ML, and otherwise that of the REML estimates.
            method: `model`, which for variances inverts the expected information. For coefficients also
                `kenward-roger`, or `cr2` (Bell and McCaffrey 2002). For variances also `observed`, or
                `robust`, the sandwich that holds without normality.
            **options: For `cr2` and `robust`, `cluster=`.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.vcov(method="cr2").shape
            (2, 2)
        """
        return hypotheses.vcov(self, of, method, options)

    def anova(self, method: str = "anova") -> AnovaTable:
        """Return sequential sums of squares, with their degrees of freedom and expected mean squares.

        Random terms enter in the formula's order, but never before one that they are nested in. The table
        depends on the data and the formula, and not on the method of the fit.

        Args:
            method: `anova` gives each random term a stratum and fits the fixed terms within each, as the
                classical analysis of a split plot does. `henderson3` fits all fixed terms first (Henderson
                1953). Equating a table's random lines to their expectations is the estimator of that name.

        Examples:
            >>> nj.fit("y ~ (1 | bull)", nj.example("bulls")).anova()["bull"].df
            5
        """
        from nestedjax.fitting import anova

        return anova.anova_table(self, method)

    def predict(
        self,
        new_data: Any = None,
        *,
        random: bool | str | Sequence[str] = True,
        interval: str | None = None,
        level: float = 0.95,
        method: str = "kenward-roger",
        weights: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return the best linear unbiased predictor of each row (Verdooren 1988, ch. 9).

        Args:
            new_data: Rows, in any form that `fit` takes; by default those that were fitted. A level that
                was not fitted, or a grouping whose column is absent, stands for a new group.
            random: The groupings whose effects count: all, none (`False`), or those named. Under a correlated
                `residual=`, the name `residual` stands for what the fitted errors say of a new row's.
            interval: `confidence` for a row's mean, or `prediction` for a new observation.
            level: The intervals' coverage.
            method: How the intervals count the error of the estimated variances: `kenward-roger`,
                `satterthwaite` (by degrees of freedom alone), or `wald` (not at all).
            weights: For prediction intervals, the new rows' weights: a column's name, a number or an array.
            offset: The new rows' offset, if the fitted one was given as an array.

        Returns:
            An array or, with `interval`, a frame with the columns estimate, se, df, low and high. A row
            that lacks a value which it needs, or that is not estimable, is NaN, with a warning.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.predict({"x": [200, 300], "dialyzer": [1, 2]}, interval="prediction").shape
            (2, 5)
        """
        return predict.predict(self, new_data, random, interval, level, method, weights, offset)

    def predict_function(
        self,
        coef: Mapping[str, float] | None = None,
        ranef: Mapping[str, Mapping[Any, float]] | None = None,
        *,
        level: float = 0.95,
        method: str = "kenward-roger",
    ) -> Prediction:
        """Predict a weighted sum of fixed and random effects, if it is estimable (Henderson 1975).

        Args:
            coef: The weights of fixed effects, by name. Those in `aliased` may have one too.
            ranef: The weights of random effects, by term and level, as in `{"place": {"P3": 1}}`.
            level: The interval's coverage.
            method: `kenward-roger`, `satterthwaite` or `wald`, as for `predict`.

        Examples:
            >>> fit = nj.fit("y ~ variety + (1 | place)", nj.example("varieties"), "gls", prior=3)
            >>> round(fit.predict_function(ranef={"place": {"P3": 1, "P1": -1}}).df)
            3
        """
        return predict.predict_function(self, coef, ranef, level, method)

    @cached_property
    def ranef_se(self) -> dict[str, dict[str, float]]:
        """The root of each BLUP's prediction error variance, at the estimated variances; keyed as `ranef`."""
        return predict.ranef_se(self)

    def blups(self) -> pd.DataFrame:
        """Return a frame of all random effects: term, level, estimate, se and reliability.

        The reliability is the squared correlation of a BLUP with the true effect: one less the prediction
        error variance over the effect's variance. It is zero where that variance is.

        Examples:
            >>> nj.fit("y ~ (1 | bull)", nj.example("bulls")).blups().shape
            (6, 5)
        """
        return predict.blups(self)

    def marginal_means(
        self,
        columns: str | Sequence[str] = (),
        *,
        at: Mapping[str, Any] | None = None,
        trend: str | None = None,
        level: float = 0.95,
        method: str = "kenward-roger",
    ) -> pd.DataFrame:
        """Return estimated marginal means, or their slopes (Searle, Speed and Milliken 1980).

        Other factors are averaged with equal weights, and covariates stand at their means. A random term
        counts, by its BLUPs, only if every column of its grouping is named.

        Args:
            columns: One or several. There is a mean for each combination of their levels.
            at: For any column, the values or levels to use instead.
            trend: A covariate. The result is then the slope of each mean in it, as from `emtrends`.
            level: The intervals' coverage.
            method: `kenward-roger`, `satterthwaite` or `wald`, as for `predict`.

        Returns:
            A frame of those columns, then estimate, se, df, low and high. A mean that is not estimable is
            NaN, with a warning.

        Examples:
            >>> fit = nj.fit("y ~ variety + (1 | place)", nj.example("varieties"), "gls", prior=3)
            >>> fit.marginal_means("variety").estimate.round(3).tolist()
            [11.333, 12.625]
        """
        return means.marginal_means(self, means.MeansRequest(columns, at, trend, level, method))

    def pairwise(
        self,
        columns: str | Sequence[str],
        *,
        by: str | Sequence[str] = (),
        control: str | float | tuple[str | float, ...] | None = None,
        at: Mapping[str, Any] | None = None,
        trend: str | None = None,
        adjust: str | None = None,
        level: float = 0.95,
        method: str = "kenward-roger",
    ) -> pd.DataFrame:
        """Return differences between marginal means, with simultaneous intervals and tests.

        Args:
            columns: Whose levels to compare, as for `marginal_means`.
            by: Compare within each level of these columns. Each is a family of its own.
            control: Compare each level with this one alone. For several columns, a tuple of their levels.
            at: For any column, the values or levels to use.
            trend: A covariate, whose slopes to compare in place of the means.
            adjust: For the number of comparisons. By default `tukey` (Tukey 1953) or, with a control,
                `dunnett` (Dunnett 1955). Otherwise `mvt` (the multivariate t), `bonferroni` or `none`.
            level: The coverage of a family's intervals.
            method: `kenward-roger`, `satterthwaite` or `wald`, as for `predict`.

        Returns:
            A frame of the `by` columns, then first, second, estimate (first less second), se, df, low, high,
            t and p.

        Examples:
            >>> fit = nj.fit("y ~ variety + (1 | place)", nj.example("varieties"), "gls", prior=3)
            >>> fit.pairwise("variety", control="A1").estimate.round(3).tolist()
            [1.292]
        """
        return means.pairwise(
            self, means.MeansRequest(columns, at, trend, level, method, by), control, adjust
        )

    def mean_contrasts(
        self,
        columns: str | Sequence[str],
        weights: Mapping[Any, Any] | Sequence[Any],
        *,
        by: str | Sequence[str] = (),
        at: Mapping[str, Any] | None = None,
        trend: str | None = None,
        adjust: str = "none",
        level: float = 0.95,
        method: str = "kenward-roger",
    ) -> pd.DataFrame:
        """Return weighted sums of marginal means, with intervals and tests of zero.

        Args:
            columns: Whose means to weigh, as for `marginal_means`.
            weights: One contrast, a list of them, or a dict of them by name. A contrast is a list with a
                weight for each mean, in the order of `marginal_means`, or a dict of weights by level.
            by: Weigh within each level of these columns. Each is a family of its own.
            at: For any column, the values or levels to use.
            trend: A covariate, whose slopes to weigh in place of the means.
            adjust: For the number of contrasts: `none`, `mvt` (the multivariate t) or `bonferroni`.
            level: The intervals' coverage.
            method: `kenward-roger`, `satterthwaite` or `wald`, as for `predict`.

        Returns:
            A frame of the `by` columns, then contrast, estimate, se, df, low, high, t and p.

        Examples:
            >>> fit = nj.fit("y ~ variety + (1 | place)", nj.example("varieties"), "gls", prior=3)
            >>> fit.mean_contrasts("variety", {"gain": [-1, 1]}).estimate.round(3).tolist()
            [1.292]
        """
        request = means.MeansRequest(columns, at, trend, level, method, by)
        return means.contrasts(self, request, weights, adjust)

    def diagnostics(self) -> Diagnostics:
        """Return the residuals and the leverage of each row, and through them the deletion diagnostics.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.diagnostics().whitened.shape
            (68,)
        """
        from nestedjax.fitting import diagnostics

        return remembered(self, "diagnostics", lambda: diagnostics.diagnose(self))

    def plot(self, kind: str = "data", *, group: str | None = None, level: float = 0.95) -> Figure:
        """Return a matplotlib figure. It shows in a notebook; elsewhere, call its `savefig`.

        Args:
            kind: `data`, `residuals`, `caterpillar`, `influence`, `profile`, `shares`,
                `autocorrelation` or `variogram`.
            group: Keep to this grouping. By default `data` takes the first, and the others all.
            level: The coverage of the intervals in `caterpillar` and `profile`.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> figure = fit.plot("caterpillar")
        """
        from nestedjax.fitting import display

        return display.plot(self, kind, group, level)

    def report(self, path: str | os.PathLike[str], *, level: float = 0.95, df: str = "satterthwaite") -> None:
        """Write one self-contained HTML page: the tables, what each variance means, warnings and plots.

        Args:
            path: The file to write.
            level: As for `summary`.
            df: As for `summary`.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.report("fit.html")  # doctest: +SKIP
        """
        from nestedjax.fitting import display

        display.report(self, path, level, df)
