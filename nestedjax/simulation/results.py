"""A study's sums as the plain record that `Study.to_dict` returns and that files store."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.report.output import plain
from nestedjax.simulation.distributions import distribution_name
from nestedjax.simulation.fitted import residual_of
from nestedjax.simulation.measures import MEASURES, Tally, count_of, measures
from nestedjax.simulation.requests import is_number
from nestedjax.simulation.scenario_run import Row, ScenarioRun
from nestedjax.support.wording import quoted

FORMAT, VERSION = "nestedjax-study", 1
# What says which row this is, besides its scenario's labels.
KEYS = ("method", "procedure", "parameter", "kind", "level", "null", "alpha", "truth")
_USED = {"results": "error_count", "intervals": "intervals", "tests": "tests"}
_SIGNED = ("coef", "covariance", "structure")  # Kinds of parameter with no common bound at zero.
_MEASURED = [name + ending for names in MEASURES.values() for name in names for ending in ("", "_mcse")]
_RESERVED = {*KEYS, *_MEASURED, "scenario", "used", "failed", "mean", "measure", "value", "mcse", "replicate"}


def require_labels(labels: Any) -> None:
    """Refuse labels that could not be columns of the results."""
    if not isinstance(labels, Mapping):
        raise InputError(f"A scenario's labels are a dict, such as {{'groups': 5}}. They are {labels!r}.")
    for name, value in labels.items():
        if not isinstance(name, str) or name in _RESERVED:
            raise InputError(
                f"A label cannot be called {quoted(name)}: choose text that no result has as its name."
            )
        if not isinstance(plain(value), str | bool) and not is_number(plain(value)):
            raise InputError(f"The label {quoted(name)} must be text or a finite number. It is {value!r}.")


def record(plans: Sequence[ScenarioRun], sums: Sequence[Tally], **settings: Any) -> dict[str, Any]:
    """Return the results of all scenarios, in JSON's own types."""
    lists: dict[str, list[Any]] = {key: [] for key in ("scenarios", *MEASURES, "failures")}
    for number, (plan, own) in enumerate(zip(plans, sums, strict=True)):
        scenario, design = plan.scenario, plan.scenario.model._design
        lists["scenarios"].append(
            {
                "scenario": number,
                "labels": scenario.labels,
                "formula": design.frame.formula,
                **({"residual": residual} if (residual := residual_of(design)) else {}),
                "n_obs": design.n,
                "groups": design.groups,
                "effects": distribution_name(scenario.effects),
                "errors": distribution_name(scenario.errors),
                "replicates": count_of(own),
            }
        )
        tables = _tables(plan, own, {"scenario": number, **scenario.labels})
        for table, rows in tables.items():
            lists[table] += rows
        lists["failures"] += _failures([row for rows in tables.values() for row in rows], own["failures"])
    notes = _failure_notes(lists["failures"], lists["scenarios"])
    return plain({"format": FORMAT, "version": VERSION, **settings, **lists, "warnings": notes})


def _tables(plan: ScenarioRun, sums: Tally, where: Row) -> dict[str, list[Row]]:
    measured, tables = measures(sums), {}
    for table, names in MEASURES.items():
        tables[table] = [where | row for row in plan.rows[table]]
        for position, row in enumerate(tables[table]):
            row["used"] = int(sums[_USED[table]][position])
            row["failed"] = count_of(sums) - row["used"]
            if table == "results":
                row["mean"] = row["truth"] + measured["bias"][0][position]
            for name in names:
                row[name], row[f"{name}_mcse"] = (values[position] for values in measured[name])
            if row["kind"] in _SIGNED and table == "results":
                row.update(dict.fromkeys(("zero", "zero_mcse", "negative", "negative_mcse")))
    return tables


def _failures(rows: list[Row], indices: np.ndarray) -> list[Row]:
    """List each method's failures, and a procedure's where they are more than its method's."""
    failures = []
    of_method: dict[str, int] = {}
    for row, first in zip(rows, indices, strict=True):
        procedure = f"{row['procedure']} of {row['parameter']}" if "procedure" in row else None
        if row["failed"] > of_method.get(row["method"], 0) and (procedure or row["method"] not in of_method):
            failures.append(
                {
                    "scenario": row["scenario"],
                    "method": row["method"],
                    "procedure": procedure,
                    "count": row["failed"],
                    "replicates": first[np.isfinite(first)].astype(np.int64),
                }
            )
        of_method.setdefault(row["method"], row["failed"])
    return failures


def _failure_notes(failures: list[Row], scenarios: list[Row]) -> list[str]:
    grouped: dict[tuple[str, str | None], list[Row]] = {}
    for failure in failures:
        grouped.setdefault((failure["method"], failure["procedure"]), []).append(failure)
    total, notes = sum(scenario["replicates"] for scenario in scenarios), []
    for (method, procedure), own in grouped.items():
        what = quoted(method) if procedure is None else f"{quoted(procedure)} after {quoted(method)}"
        where = f" of scenario {own[0]['scenario']}" if len(scenarios) > 1 else ""
        notes.append(
            f"{what} failed in {sum(failure['count'] for failure in own):,} of {total:,} replicates, which "
            f"its measures leave out. The first is replicate {own[0]['replicates'][0]}{where}."
        )
    return notes
