"""The analysis of variance of a fit."""

from nestedjax.analysis.result import FitResult


class AnovaMethods(FitResult):
    """The analysis of variance of a fit."""
