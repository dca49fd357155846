"""Distributions, tests, intervals, power, prediction and diagnostics, as pure functions."""
