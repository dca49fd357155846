"""What tests return."""

from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """The result of a test. For an F statistic, `df` is the pair of its degrees of freedom."""

    statistic: Any
    df: Any
    p: Any
