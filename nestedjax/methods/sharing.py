"""Problems of a few shapes, so that many models and data sets share one compiled program.

The rows are left out, and the cells, levels and classes are padded. For a likelihood, X is also widened
by made-up columns. Each has one made-up row, with no random effect and a response of zero, which it fits
exactly: that changes nothing else, and its coefficient is zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestedjax.design.arguments import per_design
from nestedjax.design.design import Design
from nestedjax.estimators.likelihood import MaximumLikelihood
from nestedjax.inference.uncertainty import CurvatureMeter
from nestedjax.likelihood.problem import Problem, Response
from nestedjax.runtime.padding import Padding

# A batch pays for its padding in every fit, so its sizes lie closer. Round numbers need none.
BATCH = Padding(True, (20, 40, 80, 160, 320, 640, 1280), (1, 10, 20, 40, 80, 160), (12, 18, 24, 32, 64))
_COLUMNS = {True: Padding(True, (8, 16, 32)), False: Padding(True, (4, 8, 16, 32))}
# With more coordinates than this, extra columns would cost more than another program.
_WIDENED = 4096
# Padding costs about as much as compiling a program once it has been drawn for this many cells in all.
_WASTE = 3e7


def common_views(designs: Sequence[Design], replicates: float) -> list[Design]:
    """Return the designs, padded so that those of one kind share the program of a batch.

    They give the same normal draws by `draw_response` as they would without. Where padding would cost a
    design more, over this many `replicates` of it, than a program of its own, it gets one.
    """
    views, sets = list(designs), list[list[int]]()
    cells = [design.compressed.x.shape[-1] for design in designs]
    for index in np.argsort(cells)[::-1]:
        if not sets or replicates * (cells[sets[-1][0]] - cells[index]) > _WASTE:
            sets.append([])
        sets[-1].append(index)
    for indices in sets:
        members, most = [designs[index] for index in indices], cells[indices[0]]
        if len(members) == 1 and replicates * most > _WASTE:
            continue
        grids = [design.problem().grid for design in members]
        classes = max(design.choice(design.compressed, False).classes for design in members)
        points = Padding(True, BATCH.points).size(max(max(grid.counts) for grid in grids))
        # Outer terms have fewer levels than there are cells. They get their own size if all designs allow.
        outer = max(
            (
                term.levels
                for own in members
                for term in own.compressed.terms
                if term.levels < term.z.shape[-1]
            ),
            default=0,
        )
        sizes = [outer, most] if outer and BATCH.size(outer) < cells[indices[-1]] else [most]
        few = (BATCH.of_classes.size(classes),)
        padding = Padding(True, tuple(map(BATCH.size, sizes)), few, (points,))
        for index in indices:
            views[index] = designs[index].padded(padding, any(grid.thorough for grid in grids))
    return views


@per_design
def batch_view(design: Design) -> Design:
    """Return a design, padded so that those of like size share the program of a batch."""
    return design.padded(BATCH)


def rowless(problem: Problem) -> Problem:
    """Drop all that grows with the rows."""
    absent: Any = None
    return replace(problem, compression=absent, offset=None)


def shared_problem(design: Design, user: Any, single: bool) -> Problem:
    """Return the problem on which to run an estimator or a meter, widened if that holds no column of X."""
    problem = design.problem(single=single)
    any_width = isinstance(user, MaximumLikelihood) or (
        isinstance(user, CurvatureMeter) and not user.estimator
    )
    if not (any_width and problem.padded and problem.x.shape[1] <= _WIDENED) or design.compressed.is_sparse:
        return rowless(problem)
    wide = _widened(design, single)
    # The restricted likelihood takes one row off for each column.
    return replace(wide, n=wide.n + bool(user.reml) * (wide.p - problem.p))


def widen_response(response: Response, problem: Problem) -> Response:
    """Give one response, or a batch, the zeros that go with a widened problem."""
    within, pilot = (
        _extended(response.within, problem.within_x.shape[1]),
        _extended(response.pilot, problem.p),
    )
    return response._replace(within=within, pilot=pilot)


def _extended(array: Any, length: int, axis: int = -1) -> Any:
    return Padding(True, (length,))(array, (axis,))


@per_design
def _widened(design: Design, single: bool) -> Problem:
    problem, compressed = design.problem(single=single), design.compressed
    (p, r), m = problem.within_x.shape, problem.x.shape[1]
    width = _COLUMNS[single].size(p)
    within_x, basis = np.zeros((width, width)), np.eye(width)
    within_x[:p, :r], within_x[p:, p:], basis[:p, :p] = problem.within_x, np.eye(width - p), problem.basis
    wide: Any = replace(compressed, x=_extended(compressed.x, width, 0), within_x=within_x, basis=basis)
    return replace(
        rowless(problem),
        structure=design.choice(wide, single).structure,
        x=_extended(problem.x, width, 0),
        within_x=wide.within_x,
        basis=wide.basis,
        pilot_map=_extended(_extended(problem.pilot_map, m + width), width, 0),
        constant=_extended(problem.constant, width),
    )
