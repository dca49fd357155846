"""Likelihood-ratio tests of each term, by fitting the model without it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from nestedjax.design.design import Design
from nestedjax.design.structured import design_for
from nestedjax.errors import InputError
from nestedjax.fitting import evaluation
from nestedjax.fitting.comparison import bootstrap_p, checked_method, chi2_p
from nestedjax.fitting.nesting import boundary_rank
from nestedjax.fitting.result import Fit
from nestedjax.formula.expansion import Bar, Term, term_name
from nestedjax.methods.procedures import maximises
from nestedjax.report.table import Table
from nestedjax.support.wording import quoted

_COLUMNS = ["term", "parameters", "loglik", "AIC", "statistic", "df", "p"]
_FORMATS = dict.fromkeys(_COLUMNS[2:5], ".2f") | {"p": "p", "boundary p": "p"}


def drop1(fit: Fit, method: str, options: dict[str, Any]) -> Table:
    """Test each fixed term that no other contains."""
    parsed = fit._design.frame.parsed
    smaller = {
        term_name(term): _design(fit, _without(parsed.fixed, term), parsed.bars)
        for term in _highest(parsed.fixed)
    }
    rows, notes = _tested(evaluation.maximum(fit, reml=False), smaller, method, options)
    notes += (
        [] if maximises(fit._estimator, reml=False) else ["Refitted by ML, since the fixed effects differ."]
    )
    title = "Likelihood-ratio tests of dropping each fixed term (ML)"
    return Table(_COLUMNS, [row[:-1] for row in rows], title, notes, _FORMATS)


def random_tests(fit: Fit, method: str, options: dict[str, Any]) -> Table:
    """Test each random slope, and each term that has none."""
    smaller = dict(_simpler_random_terms(fit))
    if not smaller:
        raise InputError(
            "The model has no random term to test. Use compare() for the structure of its errors."
        )
    full = evaluation.maximum(fit, reml=not maximises(fit._estimator, reml=False))
    rows, notes = _tested(full, smaller, method, options)
    title = f"Likelihood-ratio tests of the random terms ({full.method.upper()})"
    if method == "bootstrap":
        return Table(_COLUMNS, [row[:-1] for row in rows], title, notes, _FORMATS)
    notes.append(
        "p is from the chi-square distribution, and errs on the large side where a variance is tested at "
        "zero. The boundary p allows for that."
    )
    return Table([*_COLUMNS, "boundary p"], rows, title, notes, _FORMATS)


def _tested(
    full: Fit, smaller: dict[str, Design], method: str, options: Any
) -> tuple[list[list[Any]], list[str]]:
    """Return a row for the full model and for each smaller one, and notes."""
    count, seed = checked_method(method, options)
    if not full.converged:
        raise InputError(
            f"The {full.method} fit did not converge, so it has no tests. Simplify the random terms."
        )
    rows: list[list[Any]] = [["<none>", full._n_parameters, full.loglik, full.aic, *[None] * 4]]
    notes = (
        [f"Each p is from {count:,} data sets drawn from the smaller model."] if method == "bootstrap" else []
    )
    for name, design in smaller.items():
        small = Fit(design, full._y, full.method, {})
        statistic, df = max(2 * (full.loglik - small.loglik), 0), full._n_parameters - small._n_parameters
        test: list[Any] = [None] * 4
        if not small.converged:
            notes.append(f"The fit without {quoted(name)} did not converge, so it has no test.")
        elif not df:
            notes.append(f"{quoted(name)} adds nothing to the other terms, so it has no test.")
        elif method == "bootstrap":
            test = [statistic, df, bootstrap_p(small, full, statistic, count, seed), None]
        else:
            on_bound = design.size < full._design.size and bool(boundary_rank(design, full._design))
            test = [statistic, df, chi2_p(statistic, df, False), chi2_p(statistic, df, on_bound)]
        rows.append([name, small._n_parameters, small.loglik, small.aic, *test])
    return rows, notes


def _simpler_random_terms(fit: Fit) -> Iterator[tuple[str, Design]]:
    """Yield the reductions of Kuznetsova, Brockhoff and Christensen (2017) that are special cases."""
    parsed = fit._design.frame.parsed
    for place, bar in enumerate(parsed.bars):
        for name, candidates in _reductions(bar):
            for effects in candidates:
                own = (replace(bar, effects=effects),) if effects else ()
                try:
                    design = _design(
                        fit, parsed.fixed, (*parsed.bars[:place], *own, *parsed.bars[place + 1 :])
                    )
                except InputError:
                    if effects is candidates[-1]:
                        raise
                    continue  # Another term holds that intercept already.
                if not effects or boundary_rank(design, fit._design) is not None:
                    yield name, design
                    break


def _reductions(bar: Bar) -> Iterator[tuple[str, list[tuple[Term, ...]]]]:
    """Yield each part that can go, with the effects that may be left. A factor may leave an intercept."""
    slopes = _highest(bar.effects) if bar.structure in ("us", "diag") else []
    if not slopes:
        yield _written(bar), [()]
    elif bar.structure == "diag" and () in bar.effects:
        yield f"1 in {_written(bar)}", [_without(bar.effects, ())]
    for term in slopes:
        left = _without(bar.effects, term)
        yield f"{term_name(term)} in {_written(bar)}", [left] if () in left else [((), *left), left]


def _written(bar: Bar) -> str:
    effects = [term_name(term) for term in bar.effects if term]
    left = " + ".join(effects if () in bar.effects else ["0", *effects]) or "1"
    group = " & ".join(map(term_name, (bar.group, *bar.partners))) + (f", {bar.rank}" if bar.rank else "")
    if bar.structure == "diag":
        return f"({left} || {group})"
    return f"{bar.structure.removeprefix('us')}({left} | {group})"


def _highest(terms: Sequence[Term]) -> list[Term]:
    """Return the terms, but for the intercept, that are part of no interaction."""
    return [term for term in terms if term and not any(set(term) < set(other) for other in terms)]


def _without(terms: Sequence[Term], term: Term) -> tuple[Term, ...]:
    return tuple(other for other in terms if other != term)


def _design(fit: Fit, fixed: tuple[Term, ...], bars: tuple[Bar, ...]) -> Design:
    frame = fit._design.frame.with_terms(fixed, bars)
    kept = {"residual", *(term.group for term in frame.terms)}
    return design_for(frame, {name: given for name, given in fit._design.covariances.items() if name in kept})
