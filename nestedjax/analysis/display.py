"""A fit as plots, pages and frames."""

from nestedjax.analysis.result import FitResult


class DisplayMethods(FitResult):
    """A fit as plots, pages and frames."""
