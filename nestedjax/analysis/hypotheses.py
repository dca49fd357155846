"""Tests and intervals of a fit."""

from nestedjax.analysis.result import FitResult


class InferenceMethods(FitResult):
    """Tests and intervals of a fit."""
