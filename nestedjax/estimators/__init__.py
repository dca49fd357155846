"""Estimators of variances and coefficients, one file for each family."""
