"""A study's record as tables: a few to read, and a long one to compute on."""

from collections.abc import Iterator
from typing import Any

from nestedjax.design.wording import counted
from nestedjax.report.table import Table
from nestedjax.simulation.measures import MEASURES
from nestedjax.simulation.results import KEYS

Record = dict[str, Any]

_SHARES = ("zero", "negative", "unconverged", "unbounded", "coverage", "rejection")
_HEADINGS = {"empirical_se": "SE", "model_se": "model SE", "mse": "MSE", "relative_efficiency": "efficiency"}
_SHOWN = {
    "results": (
        ("parameter", "method", "truth"),
        ("bias", "empirical_se", "model_se", "mse", "relative_efficiency", "zero", "negative", "unconverged"),
    ),
    "intervals": (("parameter", "method", "procedure", "level"), ("coverage", "width", "unbounded")),
    "tests": (("parameter", "method", "procedure", "null", "alpha", "kind"), ("rejection",)),
}


def heading(record: Record) -> str:
    """Say in a line what was run."""
    scenarios = record["scenarios"]
    counts = sorted({scenario["replicates"] for scenario in scenarios})
    size = f"{counts[0]:,}" + (f" to {counts[-1]:,}" if len(counts) > 1 else "")
    settings = f"seed {record['seed']}" + (", float32" if record["dtype"] == "float32" else "")
    if len(scenarios) > 1:
        return f"Monte-Carlo study: {len(scenarios):,} scenarios of {size} replicates, {settings}"
    only = scenarios[0]
    laws = "".join(f", {only[part]} {part}" for part in ("effects", "errors") if only[part] != "normal")
    return (
        f"Monte-Carlo study of {only['formula']} on {counted(only['n_obs'], 'row')}: {size} replicates, "
        f"{settings}{laws}"
    )


def readable(record: Record, name: str) -> Table:
    """Return the estimates, the intervals or the tests, with each standard error beside its measure."""
    keys, wanted = _SHOWN[name]
    order: dict[Any, int] = {}
    rows = sorted(
        record[name], key=lambda row: order.setdefault((row["scenario"], row["parameter"]), len(order))
    )
    shown = [
        measure
        for measure in wanted
        if any(
            row[measure] is not None and (row[measure] or measure in ("bias", "coverage", "rejection"))
            for row in rows
        )
    ]
    where = _labels(record)
    cells = [
        [
            *(_trimmed(row.get(key)) for key in (*where, *keys)),
            *(with_error(row[measure], row[f"{measure}_mcse"], measure in _SHARES) for measure in shown),
        ]
        for row in rows
    ]
    notes = ["In brackets: the Monte-Carlo standard error."]
    if "relative_efficiency" in shown:
        notes = [
            f"{notes[0]} Efficiency: the MSE of {record[name][0]['method']} over the method's, on the same data."
        ]
    titles = {"results": "Estimates", "intervals": "Intervals", "tests": "Tests"}
    columns = [*where, *keys, *(_HEADINGS.get(measure, measure) for measure in shown)]
    return Table(columns, cells, titles[name], notes if name == "results" else ())


def tidy(record: Record) -> Table:
    """Return one row for each measure of each estimate, interval and test."""
    keys = ["scenario", *(label for label in _labels(record) if label != "scenario"), *KEYS]

    def rows() -> Iterator[list[Any]]:
        for table, measures in MEASURES.items():
            for row in record[table]:
                start = [row.get(key) for key in keys]
                if row.get("mean") is not None:
                    yield [*start, "mean", row["mean"], row["bias_mcse"], row["used"], row["failed"]]
                for measure in measures:
                    if row[measure] is not None:
                        yield [
                            *start,
                            measure,
                            row[measure],
                            row[f"{measure}_mcse"],
                            row["used"],
                            row["failed"],
                        ]

    return Table([*keys, "measure", "value", "mcse", "used", "failed"], list(rows()))


def with_error(value: float | None, mcse: float | None, share: bool = False) -> str | None:
    """Write a measure to the digits that its standard error supports, with that error in brackets."""
    if value is None:
        return None
    unit, scale = ("%", 100) if share else ("", 1)
    value, mcse = scale * value, scale * (mcse or 0)
    if mcse <= 1e-9 * abs(value):
        return f"{value:z.4g}{unit}"
    decimals = 1 - int(f"{mcse:.1e}".partition("e")[2])
    if decimals > 7 or abs(value) >= 1e8 or mcse >= 1e8:
        return f"{value:.3e}{unit} ({mcse:.1e})"
    digits = max(decimals, 0)
    return f"{value:z.{digits}f}{unit} ({mcse:.{digits}f})"


def varying_labels(record: Record) -> list[str]:
    """Return the labels that differ between scenarios: numbers first, then those with the most values."""
    values = {
        name: {own["labels"].get(name, own.get(name)) for own in record["scenarios"]}
        for name in _labels(record)
    }
    varying = [name for name, own in values.items() if len(own) > 1]
    return sorted(
        varying, key=lambda name: (any(isinstance(v, str) for v in values[name]), -len(values[name]))
    )


def _labels(record: Record) -> list[str]:
    """Return the columns that tell scenarios apart."""
    labels = [scenario["labels"] for scenario in record["scenarios"]]
    names = list(dict.fromkeys(name for own in labels for name in own))
    distinct = len({tuple(own.get(name) for name in names) for own in labels}) == len(labels)
    return names if distinct else ["scenario", *names]


def _trimmed(value: Any) -> Any:
    return f"{value:.5g}" if isinstance(value, float) else value
