"""Tests and intervals with a known distribution in small samples. `methods.exact` builds them for a design.

Each is a pytree, called as `procedure(problem, response, solution)`. None reads the solution.
"""
