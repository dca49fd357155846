"""The hypotheses of type II and type III tables, as contrasts of the coefficients."""

from typing import Any

import numpy as np

from nestedjax.design.basis import ALIASING
from nestedjax.design.design import Design
from nestedjax.errors import InputError
from nestedjax.formula.matrix import MatrixPlan
from nestedjax.support.wording import quoted


def term_contrasts(design: Design, term: str, kind: int) -> np.ndarray:
    """Return the (q, p) hypothesis of a fixed term. It has no rows if, by type II, the term adds nothing."""
    plan, kept = design.frame.fixed_plan, design.compressed.kept
    if kind == 2:
        return _adjusted(plan, _triangle(design), term)[:, kept]
    contrasts = _averaged(plan, term)
    if design.aliased:
        triangle = _triangle(design)
        # An estimable contrast weighs an aliased column as it weighs the columns that make it up.
        implied = contrasts[:, kept] @ np.linalg.lstsq(triangle[:, kept], triangle, rcond=None)[0]
        if not np.allclose(implied, contrasts, atol=1e-6):
            raise InputError(
                f"The type III hypothesis of {quoted(term)} cannot be estimated, because of empty cells or "
                "aliased columns. Use term_tests(type=2), or drop the redundant term."
            )
    return contrasts[:, kept]


def _triangle(design: Design) -> np.ndarray:
    """Return a small matrix whose columns have the inner products of those of X."""
    return np.asarray(np.linalg.qr(design.frame.x, mode="r"))


def _variables(plan: MatrixPlan, term: str) -> set[Any]:
    return {node for column in plan.terms[term] for node, _ in plan.products[column]}


def _adjusted(plan: MatrixPlan, x: np.ndarray, term: str) -> np.ndarray:
    """Type II: what a term adds to all terms but those that contain it, which add factors to it."""
    own = _variables(plan, term)

    def contains(other: str) -> bool:
        variables = _variables(plan, other)
        return own < variables and variables - own <= plan.levels.keys()

    before = [
        j for other, columns in plan.terms.items() if other != term and not contains(other) for j in columns
    ]
    units, rows = np.zeros((0, len(x))), []
    for j in [*before, *plan.terms[term]]:
        left = x[:, j]
        for _ in range(2):
            left = left - (units @ left) @ units
        # Beside an intercept, a column's mean is no measure of its size.
        size = np.linalg.norm(x[1:, j] if "Intercept" in plan.terms and j else x[:, j])
        if (length := np.linalg.norm(left)) > max(ALIASING * size, 1e-14 * np.linalg.norm(x[:, j])):
            units = np.vstack([units, left / length])
            if j in plan.terms[term]:
                rows.append(np.where(np.isin(np.arange(x.shape[1]), before), 0, left @ x / length**2))
    if len(rows) == len(plan.terms[term]) and not any(map(contains, plan.terms)):
        # The same hypothesis in the basis of type III, on which Satterthwaite's df depend a little.
        own_columns = np.eye(x.shape[1])[list(plan.terms[term])]
        is_recoded = not own.isdisjoint(plan.contrasts)
        return _averaged(plan, term) * own_columns.any(axis=0) if is_recoded else own_columns
    return np.reshape(rows, (-1, x.shape[1]))


def _averaged(plan: MatrixPlan, term: str) -> np.ndarray:
    """Type III: a term's own contrasts, averaged over the levels of other factors, at covariates of zero."""
    picks, own = [dict(product) for product in plan.products], list(plan.terms[term])
    kinds: dict[frozenset[Any], int] = {}
    covariates = [
        frozenset(pick for pick in product if pick[0] not in plan.levels) for product in plan.products
    ]
    kind = np.array([kinds.setdefault(each, len(kinds)) for each in covariates])
    rows = (kind[own, None] == kind).astype(float)
    present = {frozenset(plan.products[column]) for column in own}
    for factor, levels in plan.levels.items():
        # Each row's weights on the levels. A contrast is always with the first level, whatever the coding.
        weights = np.zeros((len(own), len(levels)))
        for row, column in zip(weights, own, strict=True):
            if (index := picks[column].get(factor)) is None:
                row[:] = 1 / len(levels)
                continue
            row[index if index < len(levels) else index - len(levels) + 1] = 1
            # A factor has a column for its first level just where it is not coded by contrasts.
            row[0] -= frozenset((picks[column] | {factor: 0}).items()) not in present
        coded = [weights @ plan.contrasts[factor].matrix] if factor in plan.contrasts else []
        by_pick = np.hstack([weights, *coded, weights.sum(axis=1, keepdims=True)])
        rows *= by_pick[:, np.array([pick.get(factor, -1) for pick in picks], np.intp)]
    return rows
