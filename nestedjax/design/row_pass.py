"""The pass over the rows in NumPy, where nothing is differentiated.

No program then depends on the number of rows, on weights or on an offset.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from nestedjax.likelihood.problem import Problem, Response


def row_pass(problem: Problem) -> Callable[[np.ndarray], Response]:
    """Return `vmap(problem.reduce)` for the host. It takes unpadded responses, and computes in float64."""
    own, n, m = problem.compression, int(problem.n), problem.x.shape[1]
    within_basis, shifts = np.asarray(own.within_basis)[:, :n], bool(np.any(problem.constant))
    if own.codes is not None:
        codes, basis = np.asarray(own.codes)[:n], np.asarray(own.cell_basis)[:, :n]
        targets = codes[:, None] + own.cells * np.arange(len(basis), dtype=codes.dtype)
        starts = np.arange(n + 1, dtype=codes.dtype) * len(basis)
        spread = sparse.csr_array((basis.T.ravel(), targets.ravel(), starts), (n, m))
        pool = spread.T

    @np.errstate(invalid="ignore", over="ignore")
    def reduce(ys: np.ndarray) -> Response:
        rows = np.array(ys.T, np.float64, order="C")
        if problem.offset is not None:
            rows -= problem.offset[:n, None]
        shift = rows[0] * shifts
        rows -= shift
        if own.root_weights is not None:
            rows *= own.root_weights[:n, None]
        if own.error_root is not None:
            rows = linalg.solve_triangular(own.error_root, rows, lower=True, check_finite=False)
        within = within_basis @ rows
        error: Any
        if own.codes is None:
            cells, error = np.pad(rows, [(0, m - n), (0, 0)]), np.zeros(len(ys))
        else:
            cells = pool @ rows
            rows -= spread @ cells
            rows -= within_basis.T @ within
            error = np.einsum("ij,ij->j", rows, rows)
        cells, within = cells.T, within.T
        pilot = problem.pilot(cells.T, within.T).T
        removed = np.outer(shift, problem.constant)
        return Response(cells - pilot @ problem.x, within - pilot @ problem.within_x, error, removed + pilot)

    return reduce
