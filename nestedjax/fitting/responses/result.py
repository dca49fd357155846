"""The fits of many responses, and their one table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy import special

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.fitting import evaluation
from nestedjax.fitting.estimates import require_variation
from nestedjax.fitting.prediction.functions import inestimable
from nestedjax.fitting.responses.batch import ResponseEstimates, fit_batch, summarise
from nestedjax.fitting.responses.subset import design_of
from nestedjax.fitting.result import Fit
from nestedjax.methods.catalogue import bind
from nestedjax.report.output import plain
from nestedjax.report.table import Table
from nestedjax.support.wording import counted, listing, quoted, suggestion

if TYPE_CHECKING:
    import pandas as pd

# Arithmetic operations in one evaluation. Past this, compiling for each pattern of gaps is the cheaper way.
_DEAR = 3e7
_SHOWN = 20
_SHOWN_COEFFICIENTS = 4


class Fits(Mapping[str, Fit]):
    """The fits of the responses in `cbind(...)`, as `fit` returns them.

    It maps the name of each response that could be fitted to its `Fit`, which is made on demand.

    Attributes:
        formula: The model.
        method: The estimator.
        responses: The names of all responses.
        failures: For each response that could not be fitted, the reason.
    """

    def __init__(
        self, design: Design, method: str, options: Mapping[str, Any], inputs: Sequence[Any]
    ) -> None:
        frame = design.frame
        assert frame.y is not None
        self.formula, self.method, self.responses = frame.formula, method, list(frame.responses)
        self.failures: dict[str, str] = {}
        self._design, self._options, self._inputs = design, dict(options), inputs
        self._index = {name: index for index, name in enumerate(self.responses)}
        self._fits: dict[str, Fit] = {}
        self._notes: dict[str, list[str]] = {}
        ys, count = frame.y.T, len(self.responses)
        self._n_obs = np.sum(~np.isnan(ys), axis=1)
        widths = [(len(design.coef_names),)] * 3 + [(len(design.to_user),), ()]
        blanks: list[Any] = [np.full((count, *width), np.nan) for width in widths]
        self._summary = ResponseEstimates._make([*blanks, np.zeros(count, bool)])
        for index in np.flatnonzero(~self._fit_together(ys)).tolist():
            self._fit_alone(index)

    def _fit_together(self, ys: np.ndarray) -> np.ndarray:
        """Fit what batches can, and tell which responses are done."""
        design, done = self._design, np.zeros(len(ys), bool)
        varies = (np.fmax.reduce(ys, axis=1) > np.fmin.reduce(ys, axis=1)) | (design.frame.offset is not None)
        usable, complete = varies & (self._n_obs > len(design.coef_names) + 1), self._n_obs == design.n
        with jax.enable_x64(True):
            estimator = bind(design, self.method, **self._options)
        # Other estimators hold constants of the whole design.
        maskable = isinstance(estimator, MaximumLikelihood) and _masked_cost(design) < _DEAR
        masked = usable & ~complete & maskable
        if masked.sum() >= complete.sum() and masked.any():  # One program will do.
            masked = usable
        with jax.enable_x64(True):
            for members, has_gaps in ((usable & complete & ~masked, False), (masked, True)):
                if members.any():
                    summary, sound = fit_batch(design, estimator, ys[members], has_gaps)
                    done[members] = sound
                    for whole, part in zip(self._summary, summary, strict=True):
                        whole[done & members] = part[sound]
        return done

    def _fit_alone(self, index: int) -> None:
        name, shared = self.responses[index], self._design
        try:
            fit = self._fitted(index)
        except InputError as error:
            self.failures[name] = str(error)
            return
        own = fit._design
        summary = summarise(fit._solution, evaluation.uncertainty(fit, "satterthwaite"))
        places = np.array([shared.coef_names.index(coef) for coef in own.coef_names], int)
        # Where the gaps alias a column, the coefficients that absorb it no longer mean what their names say.
        lost = inestimable(own, np.eye(len(own.frame.coef_names))[own.compressed.kept])
        kept = ~lost[:, [coef in shared.coef_names for coef in own.aliased]].any(axis=1)
        for whole, part in zip(self._summary[:3], summary[:3], strict=True):
            whole[index, places[kept]] = part[kept]
        self._summary.components[index] = shared.from_user @ own.to_user @ summary.components
        self._summary.loglik[index], self._summary.converged[index] = fit.loglik, fit.converged
        notes = [note for note in fit.warnings if note not in own.notes]
        if blank := [coef for j, coef in enumerate(shared.coef_names) if j not in places[kept]]:
            notes.append(f"Not estimable from the rows that this response has: {listing(blank)}.")
        if notes:
            self._notes[name] = notes

    def _fitted(self, index: int) -> Fit:
        design = design_of(self._design, index)
        assert design.frame.y is not None
        require_variation(design, design.frame.y, False)  # Before anything is compiled.
        return Fit(design, design.frame.y, self.method, self._options, self._inputs)

    def __getitem__(self, name: str) -> Fit:
        if name in self.failures:
            raise InputError(self.failures[name])
        if name not in self._index:
            raise KeyError(f"There is no response {quoted(name)}.{suggestion(str(name), self.responses)}")
        if name not in self._fits:
            self._fits[name] = self._fitted(self._index[name])
        return self._fits[name]

    def __contains__(self, name: object) -> bool:
        return name in self._index and name not in self.failures

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.responses if name not in self.failures)

    def __len__(self) -> int:
        return len(self.responses) - len(self.failures)

    @property
    def warnings(self) -> list[str]:
        """What the user should know before trusting the numbers, as sentences."""
        notes = list(self._design.notes)
        if gaps := int(np.sum(self._n_obs < self._design.n)):
            notes.append(
                f"Values are missing in {gaps:,} of {counted(len(self.responses), 'response')}. Each is "
                "fitted to the rows that it has."
            )
        if self.failures:
            name, reason = next(iter(self.failures.items()))
            notes.append(f"No fit for {listing(list(self.failures), 3)}. For {quoted(name)}: {reason}")
        if self._notes:
            name, own = next(iter(self._notes.items()))
            notes.append(f"See the notes on {listing(list(self._notes), 3)}. For {quoted(name)}: {own[0]}")
        return notes

    def to_frame(self) -> pd.DataFrame:
        """Return a tidy frame, with a row for each response and parameter.

        Its columns are response, kind (coef, variance or covariance), name, estimate, se, df, t, p, n_obs,
        loglik, converged and note. Coefficients have Satterthwaite's t test.
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def table(self) -> Table:
        """Return the cells of `to_frame` as a table that writes text, CSV, HTML and LaTeX."""
        columns = self._columns()
        rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
        return Table(list(columns), rows, formats={"p": "p"})

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain data: what `nestedjax fit --json` prints."""
        design, summary, tests = self._design, self._summary, self._tests()
        variances, covariances = design.split(summary.components)

        def one(index: int) -> dict[str, Any]:
            return {
                "n_obs": self._n_obs[index],
                "n_dropped": design.frame.n_dropped + design.n - self._n_obs[index],
                "coef": {
                    name: {key: values[index, j] for key, values in tests.items()}
                    for j, name in enumerate(design.coef_names)
                },
                "variances": _estimates(design.variance_names, variances[index]),
                "covariances": _estimates(design.covariance_names, covariances[index]),
                "loglik": summary.loglik[index],
                "converged": summary.converged[index],
                "boundary": [design.variance_names[k] for k in np.flatnonzero(variances[index] == 0)],
                "warnings": self._notes.get(self.responses[index], []),
            }

        head = {"format": "nestedjax-fits", "version": 1, "formula": self.formula, "method": self.method}
        responses = {name: one(self._index[name]) for name in self}
        return plain({**head, "responses": responses, "failures": self.failures, "warnings": self.warnings})

    def _tests(self) -> dict[str, np.ndarray]:
        coef, se, df = self._summary[:3]
        t = coef / se
        return {"estimate": coef, "se": se, "df": df, "t": t, "p": 2 * special.stdtr(df, -abs(t))}

    def _columns(self) -> dict[str, np.ndarray]:
        design, summary, count = self._design, self._summary, len(self.responses)
        names = {
            "coef": design.coef_names,
            "variance": design.variance_names,
            "covariance": design.covariance_names,
        }
        kinds = [kind for kind, own in names.items() for _ in own]
        components = np.hstack(design.split(summary.components))
        blank = np.full_like(components, np.nan)
        notes = [self.failures.get(name) or " ".join(self._notes.get(name, ())) for name in self.responses]
        shared = {"n_obs": self._n_obs, "loglik": summary.loglik, "converged": summary.converged}
        return {
            "response": np.repeat(np.array(self.responses, object), len(kinds)),
            "kind": np.tile(kinds, count),
            "name": np.tile([name for own in names.values() for name in own], count),
            **{
                key: np.hstack([values, components if key == "estimate" else blank]).ravel()
                for key, values in self._tests().items()
            },
            **{key: np.repeat(values, len(kinds)) for key, values in shared.items()},
            "note": np.repeat(np.array(notes, object), len(kinds)),
        }

    def _overview(self) -> Table:
        design, summary, shown = self._design, self._summary, self.responses[:_SHOWN]
        coefs, variances = design.coef_names[:_SHOWN_COEFFICIENTS], design.split(summary.components)[0]
        headings = ["response", "n", *coefs, *(f"var({name})" for name in design.variance_names), "logLik"]
        rows = [
            [name, self._n_obs[i], *summary.coef[i, : len(coefs)], *variances[i], summary.loglik[i]]
            for i, name in enumerate(shown)
        ]
        left = [
            (len(self.responses) - len(shown), "more response"),
            (len(design.coef_names) - len(coefs), "more coefficient"),
        ]
        hidden = ", ".join(
            [*(counted(count, noun) for count, noun in left if count), "standard errors and tests"]
        )
        title = f"{counted(len(self.responses), 'response')} fit by {self.method}: {self.formula[:200]}"
        notes = [f"The full table (to_frame, or --format csv) has {hidden}.", *self.warnings]
        return Table(headings, rows, title, notes, {"logLik": ".2f"})

    def __repr__(self) -> str:
        return str(self._overview())

    def _repr_html_(self) -> str:
        return self._overview().to_html()


def _masked_cost(design: Design) -> float:
    """Return about how many operations an evaluation takes with gaps, beyond those linear in the rows."""
    dense = sum(len(term.z) * term.levels for term in design.compressed.terms if term.partition is None)
    crossed = 0 if design.compressed.is_nested else design.cost
    return crossed + dense**3 + (0 if design.whitening.error_root is None else design.n**3 / 100)


def _estimates(names: tuple[str, ...], values: np.ndarray) -> dict[str, dict[str, float]]:
    return {name: {"estimate": value} for name, value in zip(names, values, strict=True)}
