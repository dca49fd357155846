"""Predictions from a fit."""

from nestedjax.analysis.result import FitResult


class PredictionMethods(FitResult):
    """Predictions from a fit."""
