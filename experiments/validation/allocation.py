"""Unbalanced allocations against every design of a small budget.

Run `python -m experiments.validation.allocation`. This lists all designs, however uneven, judges them by
dense matrices, and prints how often `balanced=False` finds the best and how much it can lose. It does the
same for the search of evenly spread sizes alone, which larger budgets get.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product
from unittest.mock import patch

import numpy as np

import nestedjax as nj
from nestedjax.planning import uneven

RATIOS = (0.1, 1.0, 5.0)


def multisets(items: list, cost: Callable, budget: float) -> Iterator[list]:
    """Yield every multiset of items within a budget. The items must be sorted by cost."""
    yield []
    for place, item in enumerate(items):
        if cost(item) > budget:
            return
        yield from ([item, *rest] for rest in multisets(items[: place + 1], cost, budget - cost(item)))


def designs(costs: list[int], budget: int) -> list[list[np.ndarray]]:
    """Return the covariance patterns of all designs that spend the budget and can estimate every variance."""

    def cost(group: list[int]) -> int:
        return costs[0] + sum(costs[1] + rows for rows in group) if len(costs) == 2 else costs[0] + group[0]

    sizes = list(range(1, budget))
    groups = (
        multisets(sizes, lambda rows: costs[1] + rows, budget) if len(costs) == 2 else ([n] for n in sizes)
    )
    found = []
    for design in multisets(sorted(filter(None, groups), key=cost), cost, budget):
        if sum(map(cost, design)) == budget:
            outer, inner = list(map(sum, design)), [rows for group in design for rows in group]
            stages = [*[outer, inner][: len(costs)], [1] * sum(outer)]
            if np.all(np.diff([1, *map(len, stages)]) > 0):
                codes = [np.repeat(np.arange(len(stage)), stage) for stage in stages]
                found.append([own[:, None] == own[None] for own in codes])
    return found


def sampling_variances(patterns: list[np.ndarray], variances: np.ndarray) -> np.ndarray:
    """Return the diagonal of the inverse REML information."""
    inverse = np.linalg.inv(np.tensordot(variances, patterns, 1))
    products = (inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()) @ np.array(patterns)
    return np.diag(np.linalg.inv(np.einsum("kij,lji->kl", products, products) / 2))


def main() -> None:
    for cases in ([([0], 16), ([1], 21), ([4], 33)], [([0, 0], 10), ([1, 1], 19), ([3, 1], 24)]):
        efficiencies, count = defaultdict(list), 0
        for costs, budget in cases:
            every, names = designs(costs, budget), ["a", "b"][: len(costs)]
            prices, count = {**dict(zip(names, costs, strict=True)), "rows": 1}, count + len(every)
            for ratios in product(RATIOS, repeat=len(costs)):
                least = np.min([sampling_variances(patterns, np.r_[ratios, 1]) for patterns in every], axis=0)
                guess = {**dict(zip(names, ratios, strict=True)), "residual": 1}
                for name, best in zip(guess, least, strict=True):
                    for search, most in (("all", uneven.MOST_GROUPS), ("even", 0)):
                        with patch.object(uneven, "MOST_GROUPS", most):
                            found = nj.optimal_design(prices, budget, guess, name, balanced=False)
                        efficiencies[f"{name}, {search} sizes"].append(best / found.se**2)
        print(f"Stages {', '.join(names)}: {count} designs")
        for name, own in efficiencies.items():
            hits = sum(abs(efficiency - 1) < 1e-9 for efficiency in own)
            print(f"  variance of {name}: best in {hits} of {len(own)}; least efficiency {min(own):.3f}")


if __name__ == "__main__":
    main()
