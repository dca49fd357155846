"""The fits of many responses, and their one table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.fitting import evaluation
from nestedjax.fitting.estimates import boundary, require_variation
from nestedjax.fitting.prediction.functions import inestimable
from nestedjax.fitting.responses.adjustment import adjusted, adjustment
from nestedjax.fitting.responses.batch import count_present, fit_together, summarise
from nestedjax.fitting.responses.subset import design_of
from nestedjax.fitting.result import Fit
from nestedjax.fitting.terms import hypotheses
from nestedjax.inference.backend import backend_of
from nestedjax.inference.contrasts import f_statistic
from nestedjax.methods.catalogue import bind
from nestedjax.report.output import plain
from nestedjax.report.table import Table
from nestedjax.support.wording import counted, listing, quoted, suggestion

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("variance", "covariance", "structure")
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

    Examples:
        >>> data = nj.example("dialyzers").assign(root=lambda data: data["y"] ** 0.5)
        >>> fits = nj.fit("cbind(y, root) ~ x + (1 | dialyzer)", data)
        >>> round(fits["y"].coef["x"], 2)
        4.41
    """

    def __init__(
        self, design: Design, method: str, options: Mapping[str, Any], inputs: Sequence[Any]
    ) -> None:
        frame = design.frame
        assert frame.y is not None
        self.formula, self.method, self.responses = frame.formula, method, list(frame.responses)
        self.failures: dict[str, str] = {}
        self._design, self._options, self._inputs = design, dict(options), inputs
        self._fits: dict[str, Fit] = {}
        self._notes: dict[str, list[str]] = {}
        self._ys, self._n_obs = frame.y.T, count_present(frame.y.T)
        self._bind = partial(bind, method=method, **options)
        self._summary = fit_together(design, self._bind, self._ys, self._n_obs)
        self._values = dict(zip(_KINDS, map(np.array, design.parts(self._summary.components)), strict=True))
        for index in np.flatnonzero(~self._summary.converged).tolist():
            self._fit_alone(index)

    @property
    def _names(self) -> dict[str, tuple[str, ...]]:
        design = self._design
        return dict(
            zip(_KINDS, (design.variance_names, design.covariance_names, design.structure_names), strict=True)
        )

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.responses)}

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
        for (kind, names), found in zip(
            self._names.items(), (fit.variances, fit.covariances, fit.structure), strict=True
        ):
            self._values[kind][index] = [found.get(name, np.nan) for name in names]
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

    def to_frame(
        self, *, adjust: str | None = None, terms: bool | str | Sequence[str] = False, type: int = 3
    ) -> pd.DataFrame:
        """Return a tidy frame, with a row for each response and parameter.

        Args:
            adjust: Adjust the p-values of each coefficient or term for the number of responses: `bh`
                (Benjamini and Hochberg 1995), `holm` (Holm 1979) or `bonferroni`.
            terms: Add rows with Satterthwaite's F test of these fixed terms; with `True`, of all.
            type: The type of those tests, as in `Fit.term_tests`.

        Returns:
            A frame with the columns response, kind (coef, term, variance, covariance or structure), name,
            estimate, se, df, t, p, n_obs, loglik, converged and note. Coefficients have Satterthwaite's t
            test. `terms` adds F and numerator_df, and `adjust` adds p_adjusted.

        Examples:
            >>> data = nj.example("dialyzers").assign(root=lambda data: data["y"] ** 0.5)
            >>> frame = nj.fit("cbind(y, root) ~ x + (1 | dialyzer)", data).to_frame(adjust="bh", terms="x")
            >>> frame.query("kind == 'term'")["response"].tolist()
            ['y', 'root']
        """
        import pandas as pd

        def labelled(labels: Sequence[str], codes: np.ndarray) -> Any:
            return pd.Index(labels).array.take(codes)  # Only the distinct labels need converting.

        return pd.DataFrame(self._columns(adjust, terms, type, labelled), copy=False)

    def table(
        self, *, adjust: str | None = None, terms: bool | str | Sequence[str] = False, type: int = 3
    ) -> Table:
        """Return the cells of `to_frame` as a table that writes text, CSV, HTML and LaTeX.

        Args:
            adjust: As for `to_frame`.
            terms: As for `to_frame`.
            type: As for `to_frame`.

        Examples:
            >>> data = nj.example("dialyzers").assign(root=lambda frame: frame["y"] ** 0.5)
            >>> fits = nj.fit("cbind(y, root) ~ x + (1 | dialyzer)", data)
            >>> len(fits.table().rows)
            8
        """
        columns = self._columns(adjust, terms, type, lambda labels, codes: np.array(labels, object)[codes])
        rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
        return Table(list(columns), rows, formats={"p": "p", "p_adjusted": "p"})

    def term_tests(self, type: int = 3, *, adjust: str | None = None) -> Table:
        """Test each fixed term of each response by Satterthwaite's F.

        Args:
            type: As in `Fit.term_tests`.
            adjust: As for `to_frame`.

        Returns:
            A table with the columns `response`, `term`, `df`, `denominator df`, `F` and `p`; with `adjust`,
            also `p_adjusted`.

        Examples:
            >>> data = nj.example("dialyzers").assign(root=lambda frame: frame["y"] ** 0.5)
            >>> fits = nj.fit("cbind(y, root) ~ x + (1 | dialyzer)", data)
            >>> fits.term_tests().to_frame()["response"].tolist()
            ['y', 'root']
        """
        whole = self.table(adjust=adjust, terms=True, type=type)
        headings = {"response": "response", "name": "term", "numerator_df": "df", "df": "denominator df"}
        headings |= {name: name for name in ("F", "p", "p_adjusted") if name in whole.columns}
        places = [whole.columns.index(name) for name in headings]
        rows = [[row[place] for place in places] for row in whole.rows if row[1] == "term"]
        title = f"Type {'I' * int(type)} tests of the fixed terms (satterthwaite)"
        return Table(list(headings.values()), rows, title, self.warnings, {**whole.formats, "df": ".0f"})

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain data: what `nestedjax fit --json` prints.

        Examples:
            >>> data = nj.example("dialyzers").assign(root=lambda frame: frame["y"] ** 0.5)
            >>> fits = nj.fit("cbind(y, root) ~ x + (1 | dialyzer)", data)
            >>> list(fits.to_dict())[:3]
            ['format', 'version', 'formula']
        """
        design, summary, tests = self._design, self._summary, self._tests()
        variances, covariances, structure = self._values.values()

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
                "structure": _estimates(design.structure_names, structure[index]),
                "loglik": summary.loglik[index],
                "converged": summary.converged[index],
                "boundary": boundary(design, variances[index], structure[index]),
                "warnings": self._notes.get(self.responses[index], []),
            }

        head = {"format": "nestedjax-fits", "version": 1, "formula": self.formula, "method": self.method}
        responses = {name: one(self._index[name]) for name in self}
        return plain({**head, "responses": responses, "failures": self.failures, "warnings": self.warnings})

    def _tests(self) -> dict[str, np.ndarray]:
        coef, se, df = self._summary[:3]
        t = coef / se
        return {"estimate": coef, "se": se, "df": df, "t": t, "p": 2 * special.stdtr(df, -abs(t))}

    def _term_tests(self, terms: Any, type: int) -> tuple[Sequence[str], dict[str, np.ndarray]]:
        """Return the terms that have a test, and those tests. They take a second pass over the responses."""
        known = self._design.frame.fixed_terms
        names = None if terms is True else list(terms) if isinstance(terms, list | tuple) else [terms]
        for name in names or ():
            if not isinstance(name, str) or name not in known:
                raise InputError(
                    f"The model has no fixed term {quoted(name)}.{suggestion(str(name), known)} It has "
                    f"{listing(list(known))}."
                )
        tested = {name: own for name, own in hypotheses(self._design, type, names).items() if len(own)}
        found = fit_together(self._design, self._bind, self._ys, self._n_obs, tuple(tested.values()))
        count = np.tile([float(len(own)) for own in tested.values()], (len(self._ys), 1))
        for index in np.flatnonzero(~found.converged & self._summary.converged).tolist():
            fit = self._fitted(index)
            uncertainty = evaluation.uncertainty(fit, "satterthwaite")
            for k, name in enumerate(tested):
                with suppress(InputError):  # Its gaps leave the term no test, and its note says so.
                    if len(own := hypotheses(fit._design, type, [name])[name]):
                        found.tests[index, k], count[index, k] = f_statistic(uncertainty, own, 0), len(own)
        f, df = np.moveaxis(found.tests, -1, 0)
        count[np.isnan(f)] = np.nan
        return list(tested), {"F": f, "numerator_df": count, "df": df, "p": backend_of(f).f_sf(f, count, df)}

    def _columns(self, adjust: Any, terms: Any, type: int, labelled: Any) -> dict[str, Any]:
        """Return the tidy columns. `labelled` makes one of text from labels and their positions."""
        design, summary, count, adjust = self._design, self._summary, len(self._ys), adjustment(adjust)
        parts = {
            "coef": (design.coef_names, self._tests()),
            **({} if terms is False or terms is None else {"term": self._term_tests(terms, type)}),
            **{kind: (names, {"estimate": self._values[kind]}) for kind, names in self._names.items()},
        }
        kinds = [kind for kind, (names, _) in parts.items() for _ in names]
        keys = ["estimate", "se", "df", "t", *(["F", "numerator_df"] if "term" in parts else []), "p"]
        numbers = {key: np.full((count, len(kinds)), np.nan) for key in keys}
        for kind, (names, own) in parts.items():
            for key, values in own.items() if names else ():
                numbers[key][:, kinds.index(kind) : kinds.index(kind) + len(names)] = values
        if adjust:
            numbers["p_adjusted"] = np.column_stack([adjusted(p, adjust) for p in numbers["p"].T])
        notes = {name: " ".join(own) for name, own in self._notes.items()} | self.failures
        noted = np.zeros(count, int)
        noted[[self._index[name] for name in notes]] = np.arange(1, len(notes) + 1)
        response, place = np.indices((count, len(kinds))).reshape(2, -1)
        shared = {"n_obs": self._n_obs, "loglik": summary.loglik, "converged": summary.converged}
        return {
            "response": labelled(self.responses, response),
            "kind": labelled(kinds, place),
            "name": labelled([name for names, _ in parts.values() for name in names], place),
            **{key: values.ravel() for key, values in numbers.items()},
            **{key: values[response] for key, values in shared.items()},
            "note": labelled(["", *notes.values()], noted[response]),
        }

    def _overview(self) -> Table:
        design, summary, shown = self._design, self._summary, self.responses[:_SHOWN]
        coefs, variances = design.coef_names[:_SHOWN_COEFFICIENTS], self._values["variance"]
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


def _estimates(names: tuple[str, ...], values: np.ndarray) -> dict[str, dict[str, float]]:
    return {name: {"estimate": value} for name, value in zip(names, values, strict=True)}
