"""The cheapest structure that is exact for a design, judged from the data and not from the formula."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from nestedjax.design.basis import CellTerm, Compressed
from nestedjax.design.crossing import crossed_structure
from nestedjax.design.few_levels import absorbed, can_absorb, with_empty_levels
from nestedjax.design.partitions import Partition, orthogonal_lattice
from nestedjax.design.terms import Known
from nestedjax.runtime.padding import Padding, aligned_zeros
from nestedjax.structures.absorbed import Absorbed
from nestedjax.structures.base import Structure
from nestedjax.structures.crossed import Crossed, SparseLink
from nestedjax.structures.nested import Level, Nested, PooledNested
from nestedjax.structures.slopes import NestedSlopes, PooledSlopes, SlopeLevel
from nestedjax.structures.strata import Strata, Sweep
from nestedjax.support.memory import require_memory


@dataclass(frozen=True)
class Choice:
    """A structure, and about how many arithmetic operations an evaluation takes."""

    structure: Structure
    cost: float

    @property
    def classes(self) -> int:
        """The number of classes into which like groups are pooled."""
        match self.structure:
            case Strata(n_classes=count) | Absorbed(between=Strata(n_classes=count)):
                return count
            case PooledNested(sizes=each) | PooledSlopes(counts=each):
                return len(each)
        return 1


def choose_structure(
    design: Compressed, pad: Padding, levelwise: bool = False, general: bool = False
) -> Choice:
    """Pick a structure.

    Args:
        design: The design.
        pad: Its padding.
        levelwise: Pick one that pools no levels, and so takes a ratio for each.
        general: Take no advantage of equal sizes in a nested design, so that weights change no shape.
    """
    if design.is_sparse:
        return Choice(*design.structure(pad))  # type: ignore[attr-defined]
    if design.is_scalar and not levelwise and len(design.terms) == 1:
        return _one_term(design, pad, general)
    levelwise |= general
    if design.is_scalar and not levelwise and len(design.partitions) == len(design.terms):
        lattice = orthogonal_lattice(design.partitions, design.z[0, 0] ** 2)
        if lattice is not None:
            return _balanced(design, lattice, pad)
    if not design.is_nested:
        if can_absorb(design) and not levelwise:
            return Choice(*absorbed(design, pad, partial(_by_size, pad=pad)))
        if pad.enabled:
            return _padded_crossed(design, pad)
        return Choice(*crossed_structure(design, pad))
    # Means cannot stand for rows in which a slope's column is zero; compression sets such rows aside.
    has_means = design.is_scalar and (design.cells is not None or np.all(design.z != 0))
    return _nested(design, pad, levelwise) if has_means else _slopes(design, pad, levelwise)


def _entries(design: Compressed) -> int:
    return (len(design.x) + 1) ** 2


def _size_classes(sizes: np.ndarray) -> tuple[Partition, np.ndarray]:
    """Group sizes that are equal but for rounding, and return the distinct ones."""
    mantissa, exponent = np.frexp(sizes)
    classes = Partition.of(np.ldexp(np.round(mantissa * 2.0**44), exponent - 44))
    return classes, sizes[classes.member]


def _class_scatter(x: np.ndarray, classes: Partition, other: np.ndarray | None = None) -> np.ndarray:
    """Return Σ x xᵀ, or Σ x otherᵀ, within each class, (p, p, classes)."""
    other = x if other is None else other
    require_memory(4 * len(x) ** 2 * classes.count, f"{len(x)} fixed effects in {classes.count} strata")
    if classes.count == x.shape[1]:
        return x[:, None, classes.member] * other[None, :, classes.member]
    codes = classes.codes.astype(np.min_scalar_type(classes.count))  # Short integers sort in linear time.
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(classes.codes))[:-1])
    return np.stack([x.take(own, 1) @ other.take(own, 1).T for own in members], axis=-1)


def _one_term(design: Compressed, pad: Padding, general: bool) -> Choice:
    term, x, rotation = design.terms[0], design.flat_x, None
    if term.partition is not None:
        sizes = term.z[0, 0] ** 2
    else:
        known = term.term.known
        at_hand = known is not None and design.cells is not None and term.term.z is None
        sizes, vectors = (
            known.spectrum
            if isinstance(known, Known) and at_hand
            else np.linalg.eigh(term.z[0].T @ term.z[0])
        )
        sizes, x, rotation = np.where(sizes > 1e-13 * sizes[-1], sizes, 0), x @ vectors, pad(vectors.T)
    strata, cost = _by_size(sizes, x, pad, general)
    return Choice(replace(strata, rotation=rotation), cost)


def _by_size(sizes: np.ndarray, x: np.ndarray, pad: Padding, general: bool = False) -> tuple[Strata, float]:
    """Return the strata of groups with these sizes and coordinates, and the cost of an evaluation."""
    classes, few = Partition(np.arange(sizes.size), sizes.size), pad.of_classes
    if not general:
        classes, sizes = _size_classes(sizes)
    strata = Strata(
        loadings=few(sizes[None]),
        ranks=few(classes.total(np.ones(x.shape[1]))),
        xx=few(_class_scatter(x, classes)),
        sweeps=(),
        rotation=None,
        x=pad(x),
        classes=pad(classes.codes),
        n_classes=few.size(classes.count),
    )
    return strata, classes.count * (len(x) + 1) ** 2


def _padded_crossed(design: Compressed, pad: Padding) -> Choice:
    structure, _ = crossed_structure(with_empty_levels(design, pad), Padding(False))
    _, cost = crossed_structure(design, Padding(False))  # Padding must not cost a design its grid.
    if isinstance(structure, Crossed) and isinstance(structure.link, SparseLink):
        structure = replace(structure, link=jax.tree.map(Padding(True, (4096, 2**14, 2**16)), structure.link))
    return Choice(structure, cost)


def _balanced(design: Compressed, lattice: list[Partition], pad: Padding) -> Choice:
    root, x = design.z[0, 0], design.flat_x
    cells = Partition(np.arange(root.size), root.size)
    strata = [*(partition for partition in lattice if partition.count < cells.count), cells]
    ranks: list[int] = []
    for stratum in strata:
        coarser = [rank for other, rank in zip(strata, ranks, strict=False) if stratum.refines(other)]
        ranks.append(stratum.count - sum(coarser))
    sweeps, scatters = [], []
    for stratum in strata[:-1]:
        unit = root / np.sqrt(stratum.total(root**2))[stratum.codes]
        part = stratum.total(x * unit)
        x = x - unit * part[:, stratum.codes]
        sweeps.append(Sweep(pad(stratum.codes), pad(unit), pad(part)))
        scatters.append(part @ part.T)
    loadings = [
        [term.refines(stratum) * root @ root / term.count for stratum in strata] for term in design.partitions
    ]
    exact = Padding(False)
    structure = Strata(
        loadings=exact(loadings),
        ranks=exact(np.array(ranks, float)),
        xx=exact(np.stack([*scatters, x @ x.T], axis=-1)),
        sweeps=tuple(sweeps),
        rotation=None,
        x=pad(x),
        classes=pad(np.zeros(root.size, int)),
        n_classes=1,
    )
    return Choice(structure, len(strata) * _entries(design))


def _chain(design: Compressed) -> list[tuple[Partition | None, Partition, list[CellTerm]]]:
    """Return each grouping, innermost first: how it groups the one below, itself, and its terms."""
    chain: list[tuple[Partition | None, Partition, list[CellTerm]]] = []
    units = design.z.shape[-1]
    below = Partition(np.arange(units), units)
    for partition, term in sorted(
        zip(design.partitions, design.terms, strict=True), key=lambda pair: -pair[0].count
    ):
        members = partition.on(below)
        same = np.array_equal(members.codes, np.arange(below.count))
        if same and chain:
            chain[-1][2].append(term)
        else:
            chain.append((None if same else members, partition, [term]))
        below = partition
    return chain


def _nested(design: Compressed, pad: Padding, levelwise: bool) -> Choice:
    chain, root = _chain(design), design.z[0, 0]
    levels = tuple(
        Level(
            None if members is None else pad(members.codes),
            pad.size(partition.count),
            terms[0].term.slots[0][0],
        )
        for members, partition, terms in chain
    )
    inverse_root = np.divide(1, root, out=np.zeros_like(root), where=root != 0)
    means = design.flat_x * inverse_root
    padded = pad(means)
    plain = Choice(Nested(pad(root), padded, levels), 2 * root.size * _entries(design))
    if levelwise:
        return plain
    parents, (classes, sizes) = chain[1][1], _size_classes(root**2)
    if classes.count * parents.count > max(root.size * (len(means) + 2), 512):
        return plain
    totals = parents.total(root**2)[parents.codes]
    share = np.divide(root**2, totals, out=np.zeros_like(root), where=totals > 0)
    table = Partition(classes.codes * parents.count + parents.codes, classes.count * parents.count)
    shape = (classes.count, parents.count)
    # The table of sizes and parents is most of a large design's work, so it gets little padding.
    few = pad.of_classes if parents.count <= 256 else Padding(pad.enabled, small=(8, 16, 24, 32))
    centre, deviation = np.empty((len(means), parents.count)), np.empty(means.shape)
    x_sums: Any = aligned_zeros((few.size(classes.count), len(means), pad.size(parents.count)), np.float64)
    for j, column in enumerate(means):  # One column's temporaries stay in the cache.
        centre[j] = parents.total(column * share)
        deviation[j] = (column - centre[j][parents.codes]) * (share > 0)
        x_sums[: classes.count, j, : parents.count] = table.total(deviation[j]).reshape(shape)
    pooled = PooledNested(
        inverse_root=pad(inverse_root),
        parents=pad(parents.codes),
        classes=pad(classes.codes),
        share=pad(share),
        x=padded,
        sizes=few(sizes),
        counts=few(pad(table.total(np.ones(root.size)).reshape(shape)), (0,)),
        x_centre=pad(centre),
        x_sums=x_sums.reshape(len(x_sums), x_sums[0].size),
        xx=few(_class_scatter(means, classes, deviation)),
        levels=(levels[0], Level(None, levels[1].groups, levels[1].slot), *levels[2:]),
    )
    return Choice(pooled, table.count * (len(means) + 1) + 2 * parents.count * _entries(design))


def _slopes(design: Compressed, pad: Padding, levelwise: bool) -> Choice:
    shared = design.z.reshape(len(design.z), -1).T

    def mix(term: CellTerm) -> Any:
        return np.linalg.lstsq(shared, term.z.reshape(len(term.z), -1).T)[0]

    levels = tuple(
        SlopeLevel(
            None if members is None else pad(members.codes),
            tuple(map(mix, terms)),
            pad.size(partition.count),
            tuple(term.term.slots for term in terms),
        )
        for members, partition, terms in _chain(design)
    )
    if len(levels) == 1 and not levelwise:
        designs = np.round(design.z / np.abs(design.z).max() * 2.0**40).reshape(-1, design.z.shape[-1])
        classes = Partition.of(np.unique(designs.astype(np.int64), axis=1, return_inverse=True)[1].ravel())
        if classes.count * len(design.z) <= design.z.shape[-1] / 2:
            return _pooled_slopes(design, classes, levels[0], pad)
    structure = NestedSlopes(pad(design.z.swapaxes(0, 1)), pad(design.x.swapaxes(0, 1)), levels)
    return Choice(structure, shared.size * (_entries(design) + shared.shape[1] ** 2))


def _pooled_slopes(design: Compressed, classes: Partition, level: SlopeLevel, pad: Padding) -> Choice:
    p, d, groups = design.x.shape
    xx = _class_scatter(design.x.reshape(p * d, groups), classes).reshape(p, d, p, d, classes.count)
    few = pad.of_classes
    xx = few(xx.swapaxes(1, 2))
    structure = PooledSlopes(
        z=few(design.z[..., classes.member].swapaxes(0, 1)),
        counts=few(classes.total(np.ones(groups))),
        classes=pad(classes.codes),
        x=pad(design.x),
        xx=xx.reshape(p, p, d * d * xx.shape[-1]),
        level=level,
    )
    return Choice(structure, classes.count * d * d * (_entries(design) + d * d))
