"""Where the summary's own intervals are known to cover less than their level.

Both rules come from the simulations of `experiments.map`. With a groups whose sizes have the squared
coefficient of variation c, the least coverage of Satterthwaite's 95% interval for a mean falls with c/a:
it is 94% at 0.06, 93.5% at 0.12, 91% at 0.24 and 86% at 0.48. The modified large-sample interval for a
variance falls to 93% where c is near 2, with up to 32 groups.
"""

from collections.abc import Iterator

import numpy as np

from nestedjax.design.design import Design
from nestedjax.support.wording import quoted

_FOR_MEANS, _FOR_VARIANCES = 0.11, 0.05


def cautions(design: Design, coef_method: str, variance_method: str) -> Iterator[str]:
    """Name each grouping of few and very unequal groups, and the methods that hold there."""
    terms = {term.source.group: term for term in design.terms if not term.known}
    for group, term in terms.items():
        count, rows = term.partition.count, np.bincount(term.partition.codes)
        sizes = np.bincount(term.partition.codes, design.frame.weights)
        spread, advice = sizes.var() / sizes.mean() ** 2, []
        if spread / count > _FOR_MEANS and coef_method != "kenward-roger" and design.coef_names:
            advice.append(
                "The intervals of the fixed effects may cover too seldom, and their p-values be too small. "
                "Kenward-Roger's hold: after REML, use summary(df='kenward-roger') or --df kenward-roger."
            )
        innermost = all(other is term or other.partition.count < count for other in design.terms)
        if (
            spread > max(1, _FOR_VARIANCES * count)
            and variance_method == "mls"
            and innermost
            and term.z is None
        ):
            advice.append(
                "The interval of their variance may cover too seldom. Williams's holds: "
                f"interval({group!r}, method='williams')."
            )
        if advice:
            unequal = (
                f"size, from {rows.min():,} to {rows.max():,} rows"
                if design.frame.weights is None
                else "weight"
            )
            yield " ".join(
                [f"The {count} levels of {quoted(group)} are few and very unequal in {unequal}.", *advice]
            )
