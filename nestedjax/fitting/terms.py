"""Tables with a test of each term."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.methods.term_contrasts import term_contrasts
from nestedjax.report.table import Table
from nestedjax.support.wording import quoted

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit


def hypotheses(design: Design, type: Any, terms: list[str] | None = None) -> dict[str, np.ndarray]:
    """Return the contrasts of each fixed term. One that adds nothing to the others has no rows."""
    if isinstance(type, bool) or type not in (1, 2, 3):
        raise InputError(f"type must be 1, 2 or 3. It is {type!r}.")
    if terms is None:
        terms = [term for term in design.frame.fixed_terms if term != "Intercept"]
    if type != 1:
        return {term: term_contrasts(design, term, type) for term in terms}
    # What each column adds to those before it, as in lmerTest and SAS.
    kept = design.compressed.kept
    triangle = np.linalg.qr(design.frame.x[:, kept], mode="r")
    rows = triangle / np.diag(triangle)[:, None]
    return {term: rows[np.isin(kept, design.frame.fixed_terms[term])] for term in terms}


def term_tests(fit: Fit, type: int, method: str, options: dict[str, Any]) -> Table:
    """Test each fixed term by F."""
    if method == "likelihood-ratio":
        raise InputError(
            "These tables hold F tests. For likelihood-ratio tests of the terms, use drop1(), or compare()."
        )
    rows, notes = [], []
    for term, contrasts in hypotheses(fit._design, type).items():
        if len(contrasts):
            test = fit.test(contrasts, method=method, **options)
            rows.append([term, int(test.df[0]), test.df[1], test.statistic, test.p])
        else:
            notes.append(f"{quoted(term)} adds nothing to the other terms, so it has no test.")
    title = f"Type {'I' * int(type)} tests of the fixed terms ({method})"
    return Table(["term", "df", "denominator df", "F", "p"], rows, title, notes, {"p": "p"})
