"""Tests and intervals with a known law in small samples. `analysis.exact` builds them for a design.

Each is a pytree, called as `procedure(problem, response, solution)`. None reads the solution.
"""
