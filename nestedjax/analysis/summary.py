"""A fit as text and as plain data."""

from nestedjax.analysis.result import FitResult


class SummaryMethods(FitResult):
    """A fit as text and as plain data."""
