"""The summary of a fit, laid out as lme4's is, from its `to_dict()`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from nestedjax.errors import InputError
from nestedjax.report import numbers, page
from nestedjax.report.table import Table, paragraph, visible
from nestedjax.support.wording import counted, listing, quoted

Result = Mapping[str, Any]

_METHODS = {
    "ml": "maximum likelihood",
    "reml": "REML",
    "satterthwaite": "Satterthwaite's degrees of freedom",
    "kenward-roger": "Kenward-Roger standard errors and degrees of freedom",
    "wald": "the normal approximation",
}
_INTERVALS = {"mls": "modified large-sample", "wald": "Wald"}


@dataclass(frozen=True, repr=False)
class Summary:
    """The tables of a fit. It prints as text, and shows as tables in a notebook."""

    _result: Result

    def to_dict(self) -> dict[str, Any]:
        """Return the numbers behind the tables, as plain data."""
        return deepcopy(dict(self._result))

    def table(self, name: str = "estimates") -> Table:
        """Return a table that writes itself as CSV, HTML, LaTeX or a frame.

        Args:
            name: `coef`, `variances`, `correlations`, `structure`, `icc` or `heritability`, as they print; or
                `estimates`, all of them in tidy form.

        Examples:
            >>> fit = nj.fit("y ~ x + (1 | dialyzer)", nj.example("dialyzers"))
            >>> fit.summary().table("icc").columns
            ['Groups', 'ICC', '2.5%', '97.5%']
        """
        makers = {"estimates": tidy_table, "coef": coef_table, "variances": variance_table, "icc": icc_table}
        makers |= {
            "correlations": correlation_table,
            "structure": structure_table,
            "heritability": heritability_table,
        }
        if not isinstance(name, str) or name not in makers:
            raise InputError(f"The summary has no table {quoted(name)}. Use {listing(list(makers))}.")
        return makers[name](self._result)

    def __repr__(self) -> str:
        result = self._result
        head = [title(result), f"Formula: {visible(result['formula'])}", *map(paragraph, facts(result))]
        notes = "\n".join(map(paragraph, cautions(result)))
        return "\n\n".join(
            filter(None, ["\n".join(head), *map(str, tables(result)), explained(result), notes])
        )

    def _repr_html_(self) -> str:
        result = self._result
        blocks = [
            page.text(title(result)),
            page.code(result["formula"]),
            page.bullets(facts(result)),
            *(table.to_html() for table in tables(result)),
            *map(page.text, [explained(result), *cautions(result)]),
        ]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def title(result: Result) -> str:
    """Name the model and its estimator."""
    mixed = any(name != "residual" for name in result["shares"]) or not result["shares"]
    return f"Linear{' mixed' * mixed} model fit by {_METHODS.get(result['method'], result['method'])}"


def facts(result: Result) -> Iterator[str]:
    """Give the size of the data, and the likelihood."""
    dropped = f" ({result['n_dropped']:,} dropped for a missing value)" if result["n_dropped"] else ""
    groups = "; ".join(f"{name}, {count}" for name, count in result["groups"].items())
    if result["residual"]:
        yield f"Errors: {result['residual']}"
    yield f"Number of obs: {result['n_obs']}{dropped}{f', groups: {groups}' * bool(groups)}"
    if result["known_covariances"]:
        yield f"Known covariance: {', '.join(result['known_covariances'])}"
    if result["weighted"]:
        yield "Weighted: the residual variance is that of a row with weight 1"
    loglik = result["loglik"]
    if loglik is not None and result["aic"] is None:
        yield f"REML log-likelihood at the estimates: {loglik:.2f}"
    elif loglik is not None:
        criterion = "REML criterion" if result["likelihood"] == "reml" else "Deviance"
        yield (
            f"{criterion}: {-2 * loglik:.1f}, logLik: {loglik:.2f}, "
            f"AIC: {result['aic']:.1f}, BIC: {result['bic']:.1f}"
        )


def tables(result: Result) -> list[Table]:
    """Return those of the summary's tables that have rows."""
    share_table = icc_table if result["icc"] else heritability_table
    made = (
        make(result) for make in (variance_table, correlation_table, structure_table, share_table, coef_table)
    )
    return [table for table in made if table.rows]


def explained(result: Result) -> str:
    """Give both kinds of R²."""
    marginal, conditional = (result["r2"][kind]["estimate"] for kind in ("marginal", "conditional"))
    if list(result["shares"]) == ["residual"]:
        return f"R-squared: {marginal:.3f}"
    return f"R-squared: {marginal:.3f} marginal (fixed effects), {conditional:.3f} conditional (all effects)"


def tidy_table(result: Result) -> Table:
    """Return a row for each coefficient, variance, covariance and other parameter."""
    kinds = {"coef": "coef", "variances": "variance", "covariances": "covariance", "icc": "icc"}
    kinds |= {"structure": "structure"} | ({} if result["icc"] else {"heritability": "heritability"})
    keys = ("estimate", "se", "df", "t", "p", "low", "high")
    rows = [
        [kind, name, *(math.nan if value is None else value for value in map(_unbounded(row).get, keys))]
        for part, kind in kinds.items()
        for name, row in result[part].items()
    ]
    return Table(["kind", "name", *keys], rows, formats={"df": ".1f", "t": ".2f", "p": "p"})


def variance_table(result: Result) -> Table:
    """Return the variances. A row's correlations are those with the rows of its term above it."""
    low, high = _ends(result["level"])
    records = []
    for name, row in result["variances"].items():
        pairs = [pair for pair in result["covariances"].values() if pair["between"][1] == name]
        shown = " ".join("n/a" if p["correlation"] is None else f"{p['correlation']:z5.2f}" for p in pairs)
        records.append(
            {
                "Groups": row["group"] or "Residual",
                "Name": row["effect"],
                "Variance": row["estimate"],
                "Std.Dev.": row["estimate"] ** 0.5 if row["estimate"] >= 0 else None,
                **({"Corr": shown} if result["covariances"] else {}),
                f"Var. {low}": row["low"],
                f"Var. {high}": _unbounded(row)["high"],
            }
        )
    method = result["inference"]["variances"]
    basis = ", from the REML fit" if method == "mls" and result["method"] != "reml" else ""
    basis = ", on the log scale" if method == "wald" else basis
    heading = "Variances" if list(result["shares"]) == ["residual"] else "Random effects"
    notes = ["The residual variance is that at |x| = 1, for the x of power(x)."] * (
        "power|residual" in result["structure"]
    )
    return Table.from_records(
        records, f"{heading} ({_INTERVALS.get(method, method)} intervals{basis}):", notes
    )


def correlation_table(result: Result) -> Table:
    """Return the correlations within terms. One at its bound has no interval here."""
    ends = _ends(result["level"])
    rows = [
        [name, row["estimate"], row["correlation"], row["correlation_low"], row["correlation_high"]]
        for name, row in result["covariances"].items()
    ]
    heading = "Genetic and other correlations" if result["heritability"] else "Correlations"
    title = f"{heading} (Wald intervals on Fisher's z):"
    return Table(
        ["Name", "Covariance", "Corr", *ends], rows, title, (), dict.fromkeys(["Corr", *ends], ".3f")
    )


def structure_table(result: Result) -> Table:
    """Return the correlations, ranges, powers and loadings of structured errors and terms."""
    rows = [
        [name, *map(_unbounded(row).get, ("estimate", "low", "high"))]
        for name, row in result["structure"].items()
    ]
    return Table(["Name", "Estimate", *_ends(result["level"])], rows, "Structure (Wald intervals):")


def icc_table(result: Result) -> Table:
    """Return the intraclass correlations."""
    return _shares(result, "icc", ["Groups", "ICC"], "Intraclass correlation (share of all variance):")


def heritability_table(result: Result) -> Table:
    """Return each trait's heritability."""
    return _shares(result, "heritability", ["Name", "h2"], "Heritability (share of the trait's variance):")


def _shares(result: Result, key: str, headings: list[str], title: str) -> Table:
    columns = [*headings, *_ends(result["level"])]
    rows = [[name, row["estimate"], row["low"], row["high"]] for name, row in result[key].items()]
    return Table(columns, rows, title, (), dict.fromkeys(columns[1:], ".3f"))


def coef_table(result: Result) -> Table:
    """Return the coefficients."""
    method = result["inference"]["coef"]
    letter = "z" if method == "wald" else "t"
    low, high = _ends(result["level"])
    headings = {
        "estimate": "Estimate",
        "se": "Std. Error",
        **({} if method == "wald" else {"df": "df"}),
        "t": f"{letter} value",
        "p": f"Pr(>|{letter}|)",
        "low": low,
        "high": high,
    }
    rows = [[name, *(row[key] for key in headings)] for name, row in result["coef"].items()]
    formats = {"df": ".1f", headings["t"]: ".2f", headings["p"]: "p"}
    return Table(["Name", *headings.values()], rows, f"Fixed effects ({_METHODS[method]}):", (), formats)


def cautions(result: Result) -> Iterator[str]:
    """Say what must stay with the tables, wherever the warnings went."""
    if not result["converged"]:
        yield "The fit did NOT converge: do not rely on these numbers."
    if zeros := [name for name in result["boundary"] if name in result["variances"]]:
        yield f"Boundary (singular) fit: the variance of {listing(zeros)} is estimated at exactly zero."
    for name in result["boundary"]:
        if name in result["structure"]:
            bound = numbers.number(_unbounded(result["structure"][name])["estimate"])
            yield f"Boundary (singular) fit: {quoted(name)} is estimated at its bound, {bound}."
    if result["boundary"] and result["inference"]["variances"] == "wald":
        yield "An estimate on a bound has no Wald interval. Any that is shown for it is from its profile."
    for group in result["singular"]:
        yield (
            f"Boundary (singular) fit: the effects of '{group}' are estimated as perfectly correlated, or "
            "one as constant. A simpler term may fit as well."
        )
    if result["aliased"]:
        columns = counted(len(result["aliased"]), "column")
        yield f"Dropped {columns} that earlier fixed effects determine: {listing(result['aliased'], 20)}."
    yield from result["cautions"]


def meanings(result: Result) -> Iterator[str]:
    """Say in a plain sentence what each variance means."""
    for name, row in result["variances"].items():
        what = _what_differs(result, name)
        if row["estimate"] > 0:
            # A share is that of a whole grouping, and the residual's is averaged over the weights.
            is_whole = len(_effects(result, row["group"])) == 1 and bool(
                row["group"] or not result["weighted"]
            )
            is_whole &= "power|residual" not in result["structure"] or bool(row["group"])
            share = result["shares"].get(name) if is_whole and len(result["shares"]) > 1 else None
            part = (
                "" if share is None else f": {_percent(share)} of the variance that the fixed effects leave"
            )
            yield f"{what} with a standard deviation of {numbers.number(row['estimate'] ** 0.5, 3)}{part}."
        elif row["high"]:
            most = numbers.number(row["high"] ** 0.5, 3)
            yield f"{what} by no more than chance, though a standard deviation up to {most} would fit too."
        else:
            yield f"{what} by no more than chance."


def fit_page(result: Result, pictures: Iterable[str]) -> str:
    """Return the report of a fit, which ends in these blocks of HTML."""
    blocks = [
        page.code(result["formula"]),
        page.bullets(facts(result)),
        page.alerts(result["warnings"]),
        page.heading("Estimates"),
        *(table.to_html() for table in tables(result)),
        *map(page.text, [explained(result), *cautions(result)]),
        page.heading("What the variances mean"),
        page.bullets(meanings(result)),
        *pictures,
    ]
    return page.page(title(result), blocks)


def _what_differs(result: Result, name: str) -> str:
    response, group = result["response"], result["variances"][name]["group"]
    if group is None:
        weight = ", at a weight of 1," if result["weighted"] else ""
        effect = result["variances"][name]["effect"]
        if result["residual"]:
            unit = ", at |x| = 1," if "power|residual" in result["structure"] else weight
            return f"Errors in {response}{f' for {effect}' * bool(effect)}{unit} vary"
        return f"Rows that share all their groups and predictors differ in {response}{weight}"
    if name != group:
        effect = result["variances"][name]["effect"]
        return f"The effect of {effect} on {response} differs between levels of {group}"
    slopes = [effect for effect in _effects(result, group) if effect != "Intercept"]
    where = f" (at {' = '.join(slopes)} = 0)" if slopes else ""
    beyond = ", beyond what the other groupings explain," if len(result["groups"]) > 1 else ""
    return f"Levels of {group} differ in their mean {response}{where}{beyond}"


def _effects(result: Result, group: str | None) -> list[str]:
    return [row["effect"] for row in result["variances"].values() if row["group"] == group]


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def _ends(level: float) -> tuple[str, str]:
    return f"{50 * (1 - level):.6g}%", f"{50 * (1 + level):.10g}%"


def _unbounded(row: Result) -> Result:
    """Restore an infinite range, and the end of an unbounded interval, which JSON cannot hold."""
    row = {**row, "estimate": math.inf} if row["estimate"] is None and "se" not in row else row
    return {**row, "high": math.inf} if row.get("low") is not None and row["high"] is None else row
