"""The subspaces of the compressed coordinates against dense projectors on the rows."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from nestedjax.geometry import projections

pytestmark = pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")


def projector_off(*blocks):
    columns = np.hstack(blocks)
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns, rcond=1e-9)


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_sequential_subspaces(kind):
    dense = oracle.example(kind)
    design = nj.Model(dense.formula, dense.data, **dense.options)._design
    compressed, count = design.compressed, dense.n_variances - 1
    compression = design.problem().compression
    whiten = np.linalg.inv(np.linalg.cholesky(dense.patterns[count]))
    y = whiten @ dense.y
    cells = y
    if compression.codes is not None:
        cells = compressed.cells.total(compression.cell_basis * y).ravel()
    coordinates = np.r_[cells, compression.within_basis @ y]
    blocks, columns = [whiten @ dense.x], projections.random_columns(compressed)
    for k in range(count):
        pattern = whiten @ dense.patterns[k] @ whiten.T
        before, after = projector_off(*blocks), projector_off(*blocks, pattern)
        blocks.append(pattern)
        given, whole = projections.span(compressed, range(k)), projections.span(compressed, range(k + 1))
        line = projections.canonical(compressed, k, given)
        assert design.n - whole.rank == round(np.trace(after))
        assert len(line.values) == whole.rank - given.rank
        left = whole.residual(coordinates[None])
        assert_allclose(y @ y - coordinates @ coordinates + np.sum(left**2), y @ after @ y, rtol=1e-9)
        if not design.covariance_names:  # Correlated columns are rotated, so only whole terms compare.
            assert_allclose(np.sum((line.contrasts @ coordinates) ** 2), y @ (before - after) @ y, rtol=1e-9)
            spectrum = np.linalg.eigvalsh(before @ pattern @ before)[::-1]
            assert_allclose(line.values, spectrum[: len(line.values)], rtol=1e-8)
            assert_allclose(given.trace(columns[k], columns[k]), spectrum.sum(), rtol=1e-9)
