"""Tests, intervals, prediction errors and diagnostics, as pure functions."""
