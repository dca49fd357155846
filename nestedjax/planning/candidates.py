"""The allocations that a budget affords, and that no further group or row could be added to.

More data never lower the information, so the best allocation is among these.
"""

from typing import Any, NamedTuple

import numpy as np

from nestedjax.errors import InputError
from nestedjax.inference.trees import Tree

MOST_CANDIDATES = 5_000_000


class Budget(NamedTuple):
    """What may be spent. The arrays run over the stages, outermost first and the rows last.

    Attributes:
        total: The budget.
        costs: Of one more group, or row, without what it holds.
        least: The fewest groups, or rows, in a parent.
        most: The most; may be infinite.
    """

    total: float
    costs: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @property
    def ceiling(self) -> float:
        """The budget, with room for the rounding error of a sum of costs."""
        return self.total * (1 + 1e-12)

    def cheapest(self, stage: int) -> float:
        """Return the least that a group of this stage costs, with all that it holds."""
        return float(np.cumprod([1, *self.least[stage + 1 :]]) @ self.costs[stage:])


def affordable_totals(budget: Budget, balanced: bool) -> np.ndarray:
    """Return the number of groups at each stage, and of rows: one line for each allocation."""
    totals, parents, spent = np.zeros((1, 0)), np.ones(1), np.zeros(1)
    for stage, cost in enumerate(budget.costs):
        step = parents if balanced else np.ones_like(parents)
        room = np.minimum((budget.ceiling - spent) / budget.cheapest(stage), parents * budget.most[stage])
        high, low = np.floor(room / step), parents * budget.least[stage] / step
        if stage == len(budget.costs) - 1:
            low = np.maximum(low, high)
        counts = np.maximum(high - low + 1, 0)
        if counts.sum() > MOST_CANDIDATES or high.max(initial=0) > 2**50:
            raise too_many()
        owner = np.repeat(np.arange(counts.size), counts.astype(int))
        place = np.arange(owner.size) - (np.cumsum(counts) - counts)[owner]
        parents = (low[owner] + place) * step[owner]
        totals, spent = np.column_stack([totals[owner], parents]), spent[owner] + parents * cost
    return totals[_cannot_grow(totals, budget)] if balanced else totals


def too_many() -> InputError:
    """Return the error for a search that is out of reach."""
    return InputError(
        "This budget affords too many allocations to compare. Narrow the search with limits on the sizes, "
        "or keep the design balanced."
    )


def sizes_of(totals: np.ndarray) -> np.ndarray:
    """Return the mean number of groups, or rows, in a parent."""
    return totals / np.concatenate([np.ones_like(totals[..., :1]), totals[..., :-1]], axis=-1)


def _cannot_grow(totals: np.ndarray, budget: Budget) -> np.ndarray:
    sizes, spending = sizes_of(totals), totals * budget.costs
    growth = np.cumsum(spending[:, ::-1], axis=1)[:, ::-1] / sizes
    return np.all((spending.sum(axis=1)[:, None] + growth > budget.ceiling) | (sizes >= budget.most), axis=1)


def trees(totals: np.ndarray, balanced: bool) -> Tree:
    """Return the designs with these totals, along a leading axis. A stage's sizes differ by one at most."""
    if balanced:
        return Tree.balanced(sizes_of(totals))
    if totals.shape[1] == 2:
        groups, rows = _spread(totals[:, 1], totals[:, 0])
        return Tree((groups,), rows)
    groups, subgroups = _spread(totals[:, 1], totals[:, 0])
    least, spare = np.divmod(totals[:, 2], totals[:, 1])
    # Spare rows go first to the groups with fewer subgroups, which evens out the groups' sizes.
    to_small = np.minimum(spare, groups[:, 0] * subgroups[:, 0])
    kinds, longer = (
        part.reshape(-1, 4) for part in _spread(np.column_stack([to_small, spare - to_small]), groups)
    )
    counts = (kinds, np.stack([np.maximum(np.repeat(subgroups, 2, axis=1) - longer, 0), longer], axis=-1))
    return Tree(counts, np.broadcast_to(least[:, None, None] + np.arange(2), counts[1].shape))  # type: ignore[arg-type]


def _spread(items: np.ndarray, holders: np.ndarray) -> tuple[Any, Any]:
    """Share items evenly. Return how many holders get the smaller and the larger share, and the shares."""
    share, spare = np.divmod(items, np.maximum(holders, 1))
    return np.stack([holders - spare, spare], axis=-1), np.stack([share, share + 1], axis=-1)
