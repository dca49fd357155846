"""Small crossed designs: the structure that absorbs all terms but one, and padding for the general one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nestedjax.design.basis import CellTerm, Compressed
from nestedjax.design.partitions import Partition
from nestedjax.runtime.padding import Padding
from nestedjax.structures.absorbed import Absorbed
from nestedjax.structures.strata import Strata

# The most effects outside the largest term that are absorbed, and the most that are padded.
_ABSORBED, _PADDED = 32, 256
_PADDED_CELLS = 2**15
_LEVELS = (16, 32, 64, 96, 128, 192, 256)


def _other_effects(design: Compressed) -> float:
    """Return the number of effects outside the largest term; infinite with a known covariance."""
    sizes = [len(term.z) * term.levels for term in design.terms]
    return sum(sizes) - max(sizes) if len(design.partitions) == len(design.terms) else np.inf


def can_pad(design: Compressed) -> bool:
    """Tell whether padding costs a design little. The work is cubic in the levels of crossed terms."""
    if design.is_sparse:
        return False
    return design.is_nested or (_other_effects(design) <= _PADDED and design.z.shape[-1] <= _PADDED_CELLS)


def can_absorb(design: Compressed) -> bool:
    """Tell whether `absorbed` applies."""
    return design.is_scalar and design.cells is not None and _other_effects(design) <= _ABSORBED


def absorbed(
    design: Compressed, pad: Padding, strata: Callable[[np.ndarray, np.ndarray], tuple[Strata, float]]
) -> tuple[Absorbed, float]:
    """Return the structure and the cost of an evaluation. `strata` takes groups' sizes and coordinates."""
    first, *rest = sorted(design.terms, key=lambda term: -term.levels)
    groups, root = first.partition, design.z[0, 0]
    assert groups is not None
    sizes = groups.total(root**2)
    unit = root / np.sqrt(np.where(sizes > 0, sizes, 1))[groups.codes]

    def split(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        between = groups.total(columns * unit)
        return between, columns - unit * between[:, groups.codes]

    # A rotation of a term's effects changes nothing. This one shows what lies wholly between the groups.
    blocks = [term.transposed[0].toarray() for term in rest]  # type: ignore[union-attr]
    blocks = [np.linalg.svd(split(block)[1], full_matrices=False).U.T @ block for block in blocks]
    few = Padding(pad.enabled, (10, 20, 32) if pad.few else _LEVELS)
    z_between, z_within = split(few(np.vstack(blocks), (0,)))
    z_within[np.linalg.norm(z_within, axis=1) < 1e-12 * np.linalg.norm(root)] = 0
    fitter = np.linalg.pinv(z_within.T, rtol=1e-6)
    x_between, x_within = split(design.flat_x)
    fit = x_within @ fitter.T
    within = np.vstack([z_within, x_within - fit @ z_within])
    between, cost = strata(sizes, np.vstack([z_between, x_between - fit @ z_between]))
    structure = Absorbed(
        codes=pad(groups.codes),
        unit=pad(unit),
        between=between,
        within=pad(within),
        within_gram=pad(within @ within.T, ()),
        fitter=pad(fitter),
        fit=pad(fit, ()),
        members=few(np.eye(len(rest)).repeat([term.levels for term in rest], axis=1)),
        slots=tuple(term.term.slots[0][0] for term in (first, *rest)),
    )
    return structure, cost + len(fitter) ** 2 * (len(fitter) + 3 * len(fit))


def with_empty_levels(design: Compressed, pad: Padding) -> Compressed:
    """Pad the cells, and the levels of each term, for a structure that does not."""

    def padded(term: CellTerm) -> CellTerm:
        assert term.partition is not None
        count = Padding(True, _LEVELS).size(term.levels) if term.levels <= _PADDED else pad.size(term.levels)
        return CellTerm(term.term, Partition(pad(term.partition.codes), count), pad(term.z))

    return replace(design, x=pad(design.x), z=pad(design.z), terms=tuple(map(padded, design.terms)))
