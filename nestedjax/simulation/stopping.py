"""Running a scenario until its Monte-Carlo standard errors are small enough."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.simulation.measures import MEASURES, Tally, count_of, measures
from nestedjax.simulation.requests import is_number
from nestedjax.simulation.scenario_run import ScenarioRun
from nestedjax.support.wording import listing, quoted, suggestion

# With fewer replicates, a standard error is too rough to stop on: that of a rare event is often zero.
_FEWEST = 1000


class Goal:
    """The largest standard error allowed for each row of a plan's results.

    Args:
        mcse: For each measure, a number, or a number for each of some parameters. None is never met.
        plan: The scenario.
    """

    def __init__(self, mcse: Any, plan: ScenarioRun) -> None:
        if mcse is not None and (not isinstance(mcse, Mapping) or not mcse):
            raise InputError(
                f"mcse names measures and their standard errors, as in bias = 0.01. It is {mcse!r}."
            )
        self._limits = {measure: _limits(measure, given, plan) for measure, given in (mcse or {}).items()}

    def is_met(self, sums: Tally) -> bool:
        """Tell whether the standard errors are small enough."""
        return self.forecast(sums, count_of(sums) + 1) == count_of(sums)

    def forecast(self, sums: Tally, most: int) -> int:
        """Return how many replicates the scenario seems to need: those that it has, if it may stop."""
        done = count_of(sums)
        if not self._limits or done < _FEWEST:
            return most
        measured = measures(sums)
        # A row that lacks a measure does not hold the scenario up.
        excess = np.concatenate([measured[measure][1] / limits for measure, limits in self._limits.items()])
        return math.ceil(min(done * np.nanmax(excess, initial=1) ** 2, most))


def _limits(measure: str, given: Any, plan: ScenarioRun) -> np.ndarray:
    available = {
        name: plan.rows[table] for table, names in MEASURES.items() for name in names if plan.rows[table]
    }
    if measure not in available:
        raise InputError(
            f"mcse names {quoted(measure)}, which this study does not measure."
            f"{suggestion(str(measure), available)} Choose from {listing(list(available), 20)}."
        )
    parameters = [row["parameter"] for row in available[measure]]
    limits = given if isinstance(given, Mapping) else dict.fromkeys(parameters, given)
    for name, limit in limits.items():
        if name not in parameters:
            raise InputError(
                f"mcse names the parameter {quoted(name)}, which has no {measure}. Choose from "
                f"{listing(list(dict.fromkeys(parameters)))}."
            )
        if not is_number(limit) or limit <= 0:
            raise InputError(f"The mcse of {quoted(measure)} must be a number above zero. It is {limit!r}.")
    return np.array([limits.get(name, np.inf) for name in parameters])
