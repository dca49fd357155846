"""Every design of one or two stages that a small budget affords, however uneven."""

from collections import Counter
from collections.abc import Sequence
from itertools import islice, takewhile
from typing import Any

import numpy as np

from nestedjax.inference.trees import Tree
from nestedjax.planning.candidates import Budget

# The listing gives up once its lists hold this many groups in all, after about a second.
MOST_GROUPS = 1_000_000

# A row count, or the tuple of what a group holds; and what it costs.
_Priced = tuple[Any, float]


def every_design(budget: Budget) -> tuple[np.ndarray, Tree] | None:
    """Return the totals and, along a leading axis, the trees of all designs; or None if they are too many."""
    *stages, row_cost = budget.costs.tolist()
    longest = min(budget.ceiling / row_cost, budget.most[-1])
    if longest > MOST_GROUPS:
        return None
    sizes = range(int(budget.least[-1]), int(longest) + 1)
    units: list[_Priced] = [(rows, rows * row_cost) for rows in sizes]
    for stage in reversed(range(len(stages))):
        priced = sorted(((unit, cost + stages[stage]) for unit, cost in units), key=lambda pair: pair[1])
        parents = _multisets(priced, budget.ceiling - sum(stages[:stage]), budget.most[stage])
        if parents is None:
            return None
        units = [(unit, cost) for unit, cost in parents if len(unit) >= budget.least[stage]]
    # With no limit on the rows, a design that leaves the price of one unspent is never the best.
    spare = row_cost if budget.most[-1] == np.inf else np.inf
    tree = _tree([Counter(unit) for unit, cost in units if cost + spare > budget.ceiling], len(stages))
    groups = [tree.total(1, stage) for stage in range(len(stages))]
    return np.column_stack([*groups, tree.total(tree.rows)]), tree


def _multisets(items: Sequence[_Priced], room: float, most: float) -> list[_Priced] | None:
    """List the sets of at most `most` items, with repeats, that cost no more than `room`. Cheap ones lead."""
    found: list[_Priced] = []
    level: list[tuple[tuple[Any, ...], float, int]] = [((), 0.0, 0)]
    length, left = 0, MOST_GROUPS
    while level and length < most:
        length += 1
        longer = (
            ((*chosen, items[place][0]), spent + items[place][1], place)
            for chosen, spent, last in level
            for place in takewhile(lambda at: spent + items[at][1] <= room, range(last, len(items)))  # noqa: B023
        )
        level = list(islice(longer, left // length + 1))
        left -= length * len(level)
        if left < 0:
            return None
        found += [(chosen, spent) for chosen, spent, _ in level]
    return found


def _tree(designs: list[Counter], stages: int) -> Tree:
    """Count the groups of each kind. A one-way design's groups are taken as holding one subgroup each."""
    kinds = {group: Counter(group if stages == 2 else [group]) for design in designs for group in design}
    # Few shapes, so that searches share a program.
    outer, inner = (-(-max(map(len, own), default=1) // 4) * 4 for own in (designs, kinds.values()))
    groups: Any = np.zeros((len(designs), outer))
    subgroups: Any = np.zeros((len(designs), outer, inner))
    rows: Any = np.zeros_like(subgroups)
    for i, design in enumerate(designs):
        for j, (group, count) in enumerate(design.items()):
            groups[i, j] = count
            for k, (size, repeats) in enumerate(kinds[group].items()):
                subgroups[i, j, k], rows[i, j, k] = repeats, size
    return Tree((groups, subgroups), rows) if stages == 2 else Tree((groups,), rows[..., 0])
