"""Which of a study's replicates run as tuned code.

Quick and tuned code round differently. So the choice rests on the study alone, and never on a clock or on
what the cache holds.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from nestedjax.simulation.scenario_run import ScenarioRun

# Quick code takes about as much longer over this many operations as tuned code takes longer to compile.
_REPAYING = 2e8
# However small the design, so does a scenario of this many replicates.
_MANY = 2**19


def shape_of(plan: ScenarioRun) -> Hashable:
    """Return what scenarios have in common if they share a program."""
    leaves, tree = jax.tree.flatten(plan.program)
    return tree, tuple(map(np.shape, leaves))


def with_tiers(plans: Sequence[ScenarioRun], replicates: int, may_stop: bool) -> list[ScenarioRun]:
    """Set the replicate from which each scenario is tuned. One that may stop early starts on quick code."""
    shapes, operations = list(map(shape_of, plans)), Counter[Hashable]()
    for shape, plan in zip(shapes, plans, strict=True):
        operations[shape] += math.ceil(plan.operations)

    def first_tuned(shape: Hashable) -> float:
        repaying = min(_REPAYING // operations[shape], _MANY)
        if replicates < repaying:
            return math.inf
        return repaying if may_stop else 0

    return [
        dataclasses.replace(plan, tuned_from=first_tuned(shape))
        for shape, plan in zip(shapes, plans, strict=True)
    ]
