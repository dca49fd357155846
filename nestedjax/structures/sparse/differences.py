"""Derivatives that a selected inverse does not give, by differences that stay among admissible parameters.

Each step adds a positive semi-definite matrix to one covariance, on that covariance's own scale.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from nestedjax.structures.sparse.equations import Point

Function = Callable[[Point], Any]

# Relative steps that balance truncation and rounding, for one derivative and for two.
STEP, WIDE_STEP = 1e-5, 3e-4
_FLOORS = 4  # A term's floor is the scale of its largest level, and most of its curvature lies further out.


def _directions(point: Point) -> np.ndarray:
    """Return a basis of the parameters, in rows."""
    directions = []
    for term in point.equations.all_terms:
        values, vectors = term.spectrum(point.parameters)
        roots = list((vectors * np.sqrt(values + _FLOORS * term.floor)).T)
        for root in [*roots, *((one + other) / 2 for one, other in combinations(roots, 2))]:
            directions.append(np.zeros(point.parameters.size))
            directions[-1][term.slots] = np.outer(root, root)
    return np.array(directions)


def _changes(
    point: Point, function: Function, value: np.ndarray, step: np.ndarray, count: int
) -> list[np.ndarray]:
    return [
        function(Point(point.equations, point.parameters + k * step)) - value for k in range(1, count + 1)
    ]


def slopes(point: Point, function: Function, step: float) -> np.ndarray:
    """Return the derivatives of a function, along a new first axis."""
    steps, value = step * _directions(point), function(point)
    changes = (_changes(point, function, value, own, 2) for own in steps)
    return np.tensordot(np.linalg.inv(steps), np.array([2 * one - two / 2 for one, two in changes]), 1)


def forward_slopes(point: Point, function: Function, bends: np.ndarray) -> np.ndarray:
    """Return the gradient of a number from one point for each parameter, given about its Hessian."""
    steps, value = STEP * _directions(point), function(point)
    changes = [_changes(point, function, value, own, 1)[0] - own @ bends @ own / 2 for own in steps]
    return np.linalg.solve(steps, changes)


def slopes_and_bends(point: Point, function: Function, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and second derivatives of a function that has this value, along new first axes."""
    steps = WIDE_STEP * _directions(point)

    def along(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        one, two, three = _changes(point, function, value, step, 3)
        return 3 * one - 1.5 * two + three / 3, 4 * two - 5 * one - three

    first, second = np.empty((len(steps), *value.shape)), np.empty((len(steps), len(steps), *value.shape))
    for i, step in enumerate(steps):
        first[i], second[i, i] = along(step)
        for j in range(i):
            second[i, j] = second[j, i] = (along(step + steps[j])[1] - second[i, i] - second[j, j]) / 2
    back = np.linalg.inv(steps)
    return np.tensordot(back, first, 1), np.tensordot(back, np.tensordot(back, second, (1, 1)), (1, 1))
