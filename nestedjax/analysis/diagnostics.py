"""Residuals and influence of a fit."""

from nestedjax.analysis.result import FitResult


class DiagnosticMethods(FitResult):
    """Residuals and influence of a fit."""
