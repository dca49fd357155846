"""Which of a study's replicates run as tuned code.

Quick and tuned code round differently. So the choice rests on the study alone, and never on a clock or on
what the cache holds.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Hashable, Sequence

from nestedjax.runtime.executables import Tier
from nestedjax.simulation.replicate import shape_of
from nestedjax.simulation.scenario_run import ScenarioRun

# Quick code takes about as much longer over this many operations as tuned code takes longer to compile.
_REPAYING = 3e8
# However small the design, so does a scenario of this many replicates.
_MANY = 2**19
# From this many, lean code does: it compiles in half the time, and is nearly as fast.
_REPAYING_LEAN = 6e7


def with_tiers(plans: Sequence[ScenarioRun], replicates: int, may_stop: bool) -> list[ScenarioRun]:
    """Set the replicate from which each scenario is tuned. One that may stop early starts on quick code."""
    shapes, operations = [shape_of(plan.program) for plan in plans], Counter[Hashable]()
    widest: dict[Hashable, float] = {}
    for shape, plan in zip(shapes, plans, strict=True):
        operations[shape] += math.ceil(plan.operations)
        widest[shape] = max(widest.get(shape, 0), plan.work)

    def first_tuned(shape: Hashable) -> float:
        repaying = min(_REPAYING // operations[shape], _MANY)
        if replicates < repaying:
            return math.inf
        return repaying if may_stop else 0

    def untuned(shape: Hashable) -> Tier:
        return "lean" if replicates * operations[shape] > _REPAYING_LEAN and not may_stop else "quick"

    return [
        dataclasses.replace(plan, widest=widest[shape], tuned_from=first_tuned(shape), tier=untuned(shape))
        for shape, plan in zip(shapes, plans, strict=True)
    ]
