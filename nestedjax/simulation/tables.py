"""A study's record as tables: a few to read, and a long one to compute on."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from nestedjax.report.table import Table
from nestedjax.simulation.measures import MEASURES
from nestedjax.simulation.results import KEYS
from nestedjax.support.wording import counted

Record = dict[str, Any]

_SHARES = ("zero", "negative", "unconverged", "unbounded", "coverage", "rejection")
_HEADINGS = {
    "empirical_se": "empirical SE",
    "model_se": "model SE",
    "mse": "MSE",
    "relative_efficiency": "efficiency",
}
# Measures that get a column even where they are zero throughout.
_ALWAYS = ("bias", "mse", "coverage", "rejection")


class _Layout(NamedTuple):
    part: str
    title: str
    keys: tuple[str, ...]
    measures: tuple[str, ...]


LAYOUTS = {
    "results": _Layout("results", "Accuracy", ("method", "truth"), ("bias", "mse", "relative_efficiency")),
    "spread": _Layout(
        "results", "Spread", ("method",), ("empirical_se", "model_se", "zero", "negative", "unconverged")
    ),
    "intervals": _Layout("intervals", "Intervals", ("method", "procedure", "level"), MEASURES["intervals"]),
    "tests": _Layout("tests", "Tests", ("method", "procedure", "null", "alpha", "kind"), MEASURES["tests"]),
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
    distributions = "".join(
        f", {only[part]} {part}" for part in ("effects", "errors") if only[part] != "normal"
    )
    model = only["formula"] + (f" with errors {only['residual']}" if "residual" in only else "")
    return (
        f"Monte-Carlo study of {model} on {counted(only['n_obs'], 'row')}: {size} replicates, "
        f"{settings}{distributions}"
    )


def readable(record: Record, name: str) -> Table:
    """Return one of the `LAYOUTS`, with each standard error beside its measure."""
    layout = LAYOUTS[name]
    order: dict[Any, int] = {}
    rows = sorted(
        record[layout.part], key=lambda row: order.setdefault((row["scenario"], row["parameter"]), len(order))
    )
    columns = {
        key: [_trimmed(row.get(key)) for row in rows] for key in (*_labels(record), "parameter", *layout.keys)
    }
    for measure in layout.measures:
        if measure in _ALWAYS or any(row[measure] for row in rows):
            columns[_HEADINGS.get(measure, measure)] = _measure_column(rows, measure)
    notes = []
    if "efficiency" in columns:
        notes.append(
            f"Efficiency is the MSE of {record['results'][0]['method']} over the method's, on the same data."
        )
    title = f"{layout.title} (Monte-Carlo standard errors in brackets)"
    return Table(list(columns), list(zip(*columns.values(), strict=True)), title, notes)


def tidy(record: Record) -> Table:
    """Return one row for each measure of each estimate, interval and test."""
    keys = ["scenario", *(label for label in _labels(record) if label != "scenario"), *KEYS]

    def rows() -> Iterator[list[Any]]:
        for table, measures in MEASURES.items():
            for row in record[table]:
                start, counts = [row.get(key) for key in keys], [row["used"], row["failed"]]
                if row.get("mean") is not None:
                    yield [*start, "mean", row["mean"], row["bias_mcse"], *counts]
                for measure in measures:
                    if row[measure] is not None:
                        yield [*start, measure, row[measure], row[f"{measure}_mcse"], *counts]

    return Table([*keys, "measure", "value", "mcse", "used", "failed"], list(rows()))


def _labels(record: Record) -> list[str]:
    """Return the columns that tell scenarios apart."""
    labels = [scenario["labels"] for scenario in record["scenarios"]]
    names = list(dict.fromkeys(name for own in labels for name in own))
    distinct = len({tuple(own.get(name) for name in names) for own in labels}) == len(labels)
    return names if distinct else ["scenario", *names]


def _trimmed(value: Any) -> Any:
    return f"{value:.5g}" if isinstance(value, float) else value


def _measure_column(rows: list[Record], measure: str) -> list[str]:
    cells = [_with_error(row[measure], row[f"{measure}_mcse"], measure in _SHARES) for row in rows]
    width = max((len(value) for value, _ in cells), default=0)
    return [f"{value:>{width}} {error}".rstrip() for value, error in cells]


def _with_error(value: float | None, mcse: float | None, share: bool) -> tuple[str, str]:
    """Write a measure to the digits that its standard error supports, and that error in brackets."""
    if value is None:
        return "", ""
    unit, scale = ("%", 100) if share else ("", 1)
    value, mcse = scale * value, scale * (mcse or 0)
    if mcse <= 1e-8 * abs(value):
        return f"{value:z.4g}{unit}", ""
    decimals = max(1 - int(f"{mcse:.1e}".partition("e")[2]), 0)
    if decimals > 7 or max(abs(value), mcse) >= 1e8:
        return f"{value:.3e}{unit}", f"({mcse:.1e})"
    return f"{value:z.{decimals}f}{unit}", f"({mcse:.{decimals}f})"
