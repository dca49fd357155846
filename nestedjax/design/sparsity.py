"""The choice between the dense structures and the sparse one, by predicted cost."""

from collections.abc import Sequence

from nestedjax.design.basis import Compressed, Whitening, compress, share_one_column
from nestedjax.design.partitions import is_chain, orthogonal_lattice
from nestedjax.design.terms import SparseKnown, Term
from nestedjax.formula.frame import Frame
from nestedjax.support.lazy import WideMatrix

# In the operations of a dense evaluation, a sparse one costs at least this much, and this much for each row.
_CALL, ROW = 2e7, 200


def analyse(frame: Frame, terms: tuple[Term, ...], whiten: Whitening) -> Compressed:
    """Return the design for the sparse structure if that is the cheaper one, and else `compress` it."""
    if whiten.error_root is not None or not is_large(frame, terms):
        return compress(frame, terms, whiten)
    from nestedjax.design.sparse import sparse_design  # SciPy's sparse solvers are slow to import.

    return sparse_design(frame, terms, whiten)


def is_large(frame: Frame, terms: Sequence[Term]) -> bool:
    """Tell whether the sparse structure is predicted to be the cheaper one."""
    if isinstance(frame.x, WideMatrix) or any(isinstance(term.known, SparseKnown) for term in terms):
        return bool(terms)
    independent = [term for term in terms if term.known is None]
    local = [term for term in independent if term.is_local]
    first = max(local, key=lambda term: term.width * term.partition.count, default=None)
    rest = float(sum(term.width * term.partition.count for term in independent if term is not first))
    # The dense structure lists the links of one column to the rest, and writes out those of several.
    links = first.width * first.partition.count * rest**2 / 4 if first and first.width > 1 else 0
    if rest**3 + links <= _CALL + ROW * frame.n:
        return False
    if len(local) < len(terms):
        return True
    partitions = [term.partition for term in terms]
    if is_chain(partitions):
        return False
    weights = terms[0].columns()[0] ** 2 * (1 if frame.weights is None else frame.weights)
    return not share_one_column(list(terms)) or orthogonal_lattice(partitions, weights) is None
