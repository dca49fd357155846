"""The results of a Monte-Carlo study, as the user holds them."""

import copy
import html
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nestedjax.errors import InputError
from nestedjax.report.output import to_json, write_file
from nestedjax.report.table import Table, paragraph, visible
from nestedjax.simulation import tables
from nestedjax.simulation.measures import MEASURES
from nestedjax.simulation.requests import whole_number
from nestedjax.simulation.results import FORMAT, VERSION
from nestedjax.simulation.runner import Runner
from nestedjax.simulation.scenario_run import ScenarioRun
from nestedjax.support.memory import require_memory
from nestedjax.support.wording import listing, quoted, suggestion

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Study:
    """The results of `monte_carlo`. It prints as tables.

    No replicate is stored: `estimates` and `response` compute those that are asked for again.

    Examples:
        >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
        >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), "anova", replicates=200)
        >>> study.table("spread").columns[:3]
        ['parameter', 'method', 'empirical SE']
        >>> study.estimates(range(2)).shape, study.response(17).shape
        ((6, 5), (20,))
        >>> study.save("study.json")
        >>> nj.Study.load("study.json").to_frame().equals(study.to_frame())
        True
    """

    def __init__(
        self, record: dict[str, Any], plans: Sequence[ScenarioRun] = (), runner: Runner | None = None
    ) -> None:
        self._record, self._plans, self._runner = record, plans, runner

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Open the JSON that `save` or the command line wrote. It has the measures, but no replicates.

        Args:
            path: The file, such as `results.json`.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
            >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), "anova", replicates=200)
            >>> study.save("results.json")
            >>> nj.Study.load("results.json").to_dict() == study.to_dict()
            True
        """
        try:
            record = json.loads(Path(path).expanduser().read_bytes())
            if record["format"] == FORMAT and record["version"] == VERSION:
                study = cls(record)
                str(study)  # Whatever is missing shows here, and not later.
                return study
            later = record["format"] == FORMAT
        except OSError as error:
            raise InputError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            later = False
        if later:
            raise InputError(f"'{path}' has version {record['version']} of the results. Upgrade nestedjax.")
        raise InputError(
            f"'{path}' is damaged, or holds no study's results. Give a file such as results.json."
        )

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the numbers, such as failed replicates, as sentences."""
        return list(self._record["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """Return all results in JSON's types, with a row of `results` for each method and parameter."""
        return copy.deepcopy(self._record)

    def table(self, name: str = "results") -> Table:
        """Return one of the study's tables.

        Args:
            name: A printed one, `results`, `spread`, `intervals` or `tests`; or the `tidy` one of all.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
            >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), "anova", replicates=200)
            >>> len(study.table("tidy").rows) == len(study.to_frame())
            True
        """
        names = [*tables.LAYOUTS, "tidy"]
        if name not in names:
            raise InputError(f"A study has no table {quoted(name)}. Choose from {listing(names)}.")
        return tables.tidy(self._record) if name == "tidy" else tables.readable(self._record, name)

    def to_frame(self) -> "pd.DataFrame":
        """Return the tidy table: a row for each measure, with its `value` and its `mcse`."""
        return self.table("tidy").to_frame()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results.

        Args:
            path: A file whose name ends in `.json`, `.csv` (tidy), `.tex`, `.html` (a report) or `.txt`.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
            >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), "anova", replicates=200)
            >>> study.save("results.csv")
        """
        write_file(path, self._written(Path(path).suffix.lower().lstrip(".")))

    def plot(
        self, measure: str = "mse", x: str | None = None, parameters: Sequence[str] | None = None
    ) -> "Figure":
        """Plot a measure across scenarios, with its Monte-Carlo error and a panel for each parameter.

        Args:
            measure: Such as `bias`, `mse`, `coverage` or `rejection`.
            x: The label along the axis. By default, the one with the most values.
            parameters: Those to show. By default, all.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
            >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), "anova", replicates=200)
            >>> study.plot("bias").savefig("bias.png")
        """
        from nestedjax.report.study import measure_figure

        rows = self._measured(measure, parameters)
        labels = list(dict.fromkeys(name for own in self._record["scenarios"] for name in own["labels"]))
        if x not in (None, "scenario", *labels):
            raise InputError(
                f"The scenarios have no label {quoted(x)}. Choose from {listing([*labels, 'scenario'])}."
            )
        return measure_figure(self._record["scenarios"], rows, measure, x)

    def estimates(self, replicates: Iterable[int] | None = None, *, scenario: int = 0) -> "pd.DataFrame":
        """Return what each replicate gave: a row for each method and parameter, then each interval and test.

        Args:
            replicates: Their indices, from 0. By default, all of the scenario's.
            scenario: Its number, from 0.

        Returns:
            Columns `replicate`, `method`, `parameter`, `estimate` and `se`; if the study has intervals or
            tests, also `procedure`, `low`, `high` and `p`. What failed is NaN.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
            >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), "anova", replicates=200)
            >>> study.estimates([7])["parameter"].tolist()
            ['Intercept', 'a', 'residual']
        """
        import pandas as pd

        plan, runner, count = self._regenerable(scenario)
        rows = [row for table in MEASURES for row in plan.rows[table]]
        if replicates is None:
            require_memory(
                20 * count * len(rows), f"The estimates of {count:,} replicates", "Ask for a range of them."
            )
        indices = np.arange(count) if replicates is None else _indices(replicates, count)
        outcome = runner.outcomes(plan, indices)
        columns: dict[str, Any] = {"replicate": indices.repeat(len(rows))}
        for key in ("method", "procedure", "parameter"):
            if any(key in row for row in rows):
                columns[key] = np.tile(np.array([row.get(key) for row in rows], object), indices.size)
        intervals, tests = len(outcome.estimates), len(outcome.estimates) + len(outcome.lows)
        for name, start, values in (
            ("estimate", 0, outcome.estimates),
            ("se", 0, np.sqrt(np.where(outcome.squared_errors >= 0, outcome.squared_errors, np.nan))),
            ("low", intervals, outcome.lows),
            ("high", intervals, outcome.highs),
            ("p", tests, outcome.p_values),
        ):
            if len(values):
                column = np.full((indices.size, len(rows)), np.nan)
                column[:, start : start + len(values)] = values.T
                columns[name] = column.ravel()
        return pd.DataFrame(columns)

    def response(self, replicate: int, *, scenario: int = 0) -> np.ndarray:
        """Return the response of a replicate, failed or not, with rows in the order of the model's.

        Args:
            replicate: Its index, from 0.
            scenario: Its scenario's number, from 0.

        Examples:
            >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
            >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), "anova", replicates=200)
            >>> study.response(7).shape
            (20,)
        """
        plan, runner, count = self._regenerable(scenario)
        index = whole_number("The replicate", replicate, 0, count - 1)
        return runner.response(plan.scenario, int(scenario), self._record["seed"], index)

    def __str__(self) -> str:
        notes = [paragraph(f"Warning: {note}") for note in self.warnings]
        return "\n\n".join([self._written("txt").rstrip(), *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        heading, *notes = (
            f"<p>{html.escape(text)}</p>" for text in (tables.heading(self._record), *self.warnings)
        )
        return "\n".join([heading, *(table.to_html() for table in self._tables()), *notes])

    def _tables(self) -> list[Table]:
        return [self.table(name) for name, layout in tables.LAYOUTS.items() if self._record[layout.part]]

    def _written(self, form: str) -> str:
        if form == "txt":
            return "\n\n".join([visible(tables.heading(self._record)), *map(str, self._tables())]) + "\n"
        if form == "json":
            return to_json(self._record) + "\n"
        if form == "csv":
            return self.table("tidy").to_csv()
        if form == "tex":
            return "\n".join(table.to_latex() for table in self._tables())
        if form == "html":
            from nestedjax.report.study import study_page

            return study_page(self._record, self._tables())
        raise InputError(
            f"Cannot save a study as {quoted(form)}. End the name with .json, .csv, .tex, .html or .txt."
        )

    def _measured(self, measure: str, parameters: Sequence[str] | None) -> list[dict[str, Any]]:
        """Return the rows that have a measure."""
        found = {
            name: [row for row in self._record[table] if row[name] is not None]
            for table, names in MEASURES.items()
            for name in names
        }
        known = [name for name, rows in found.items() if rows]
        if measure not in known:
            raise InputError(
                f"This study has no measure {quoted(measure)}.{suggestion(measure, known)} Choose from "
                f"{listing(known, 20)}."
            )
        names = list(dict.fromkeys(row["parameter"] for row in found[measure]))
        wanted = [parameters] if isinstance(parameters, str) else parameters or names
        if unknown := [name for name in wanted if name not in names]:
            raise InputError(
                f"This study has no {measure} of {listing(unknown)}. Choose from {listing(names)}."
            )
        return [row for row in found[measure] if row["parameter"] in wanted]

    def _regenerable(self, scenario: int) -> tuple[ScenarioRun, Runner, int]:
        if self._runner is None:
            raise InputError(
                "A study that was loaded from a file has no replicates. Run it again: with its checkpoint, "
                "that repeats no work."
            )
        number = whole_number("The scenario", scenario, 0, len(self._plans) - 1)
        return self._plans[number], self._runner, self._record["scenarios"][number]["replicates"]


def _indices(replicates: Any, count: int) -> np.ndarray:
    indices = np.atleast_1d(list(replicates) if isinstance(replicates, Iterable) else replicates)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not 0 <= indices.min() <= indices.max() < count:
        raise InputError(f"The replicates must be one or more whole numbers from 0 to {count - 1:,}.")
    return indices
