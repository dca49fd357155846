"""What tests return."""

from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """The result of a test as arrays, which `Model.test` returns.

    Attributes:
        statistic: t for one contrast, F for several, χ² for a likelihood ratio; or an exact test's own.
        df: Its degrees of freedom. For F, the last axis holds the numerator's and the denominator's.
        p: The p-value.
    """

    statistic: Any
    df: Any
    p: Any
