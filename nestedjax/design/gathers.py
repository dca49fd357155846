"""Sums within cells, planned as gathers. Over a batch, XLA runs these several times faster than a scatter."""

import numpy as np

from nestedjax.structures.compression import Gather

# Sums of up to this many terms take one stage. Longer ones are cut into pieces of the second size.
_WIDEST, _PIECE = 8, 4


def plan_gathers(codes: np.ndarray, basis: np.ndarray, cells: int) -> tuple[Gather, ...]:
    """Return the stages from n rows to their sums within cells, weighted by each row of a (d, n) basis."""
    targets = (codes + cells * np.arange(len(basis))[:, None]).ravel()
    order = np.argsort(targets, kind="stable")
    sources, weights, sizes = order % codes.size, basis.ravel()[order], np.bincount(targets)
    stages = []
    while True:
        width = sizes.max() if sizes.max() <= _WIDEST else _PIECE
        pieces = -(-sizes // width)
        spare = pieces * width - sizes
        place = np.arange(sources.size) + np.repeat(np.cumsum(spare) - spare, sizes)
        indices, factors = np.zeros((width, pieces.sum()), np.int32), np.zeros((width, pieces.sum()))
        indices.T.flat[place], factors.T.flat[place] = sources, weights
        in_order = np.array_equal(indices.T.ravel(), np.arange(indices.size))
        stages.append(Gather(None if in_order else indices, factors))
        if pieces.max() == 1:
            return tuple(stages)
        sources, weights, sizes = np.arange(pieces.sum()), np.ones(pieces.sum()), pieces
