"""`nestedjax study`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from nestedjax.cli.cluster import ALONE, Cluster, joined
from nestedjax.cli.console import tell, write
from nestedjax.cli.machine import (
    DEFAULT_MACHINE,
    Machine,
    estimates_as_csv,
    printed,
    replicate_as_csv,
    use_all_cores,
)
from nestedjax.cli.options import Format, Json, chosen_format
from nestedjax.errors import InputError
from nestedjax.report.output import check_target, write_file

if TYPE_CHECKING:
    from nestedjax.simulation.study import Study

_RESULTS = ("results.json", "results.csv", "results.tex", "report.html")
_ESTIMATES = b"scenario,replicate,method,"  # How that file begins.
_PLOTTED = {"bias": "results", "mse": "results", "coverage": "intervals", "rejection": "tests"}


def study(
    spec: str,
    /,
    *,
    out: str | None = None,
    json: Json = False,
    format: Format = "text",
    estimates: Annotated[bool, Parameter(show_default=False)] = False,
    replicate: int | None = None,
    scenario: int | None = None,
    machine: Machine = DEFAULT_MACHINE,
    cluster: Cluster = ALONE,
) -> None:
    """Run a grid of simulations from a TOML file. If it is stopped, the same command resumes it.

    **Examples**

    ```
    nestedjax study spec.toml --out results
    ```

    with this in `spec.toml`:

    ```
    formula = "y ~ 1 + (1 | a)"
    methods = ["ml", "reml", "anova"]
    replicates = 10000
    errors = ["normal", "t(5)"]
    designs.small.layout = { a = 5, rows = [2, 2, 3, 5, 8] }
    designs.large.layout = { a = 20, rows = 4 }
    truth.variances = { a = [0, 0.5, 2], residual = 1 }
    intervals = [{ parameter = "a", of = "ratio", method = "exact" }]
    ```

    Args:
        spec: The TOML file.
        out: The folder for the tables, the plots, the report and the checkpoint. A study needs it.
        estimates: Also write every replicate's estimates, to `estimates.csv`.
        replicate: Print the data of the replicate with this index, as CSV, and run no study.
        scenario: The scenario of `--replicate`, from 0, which is the default.
    """
    format = chosen_format(json, format)
    if replicate is None and scenario is not None:
        raise InputError("--scenario says whose replicate to print. Add --replicate, or leave it out.")
    if replicate is None and out is None:
        raise InputError("A study needs a folder for its results. Give one, as in --out results.")
    use_all_cores()
    from nestedjax.simulation import hosts
    from nestedjax.simulation.monte_carlo import monte_carlo
    from nestedjax.simulation.spec import read_spec
    from nestedjax.simulation.termination import Terminated

    if replicate is not None:
        given = read_spec(spec)
        options = given.options | dataclasses.asdict(machine)
        write(replicate_as_csv(given.scenarios, scenario or 0, replicate, options), "csv")
        return
    folder = Path(str(out)).expanduser()
    try:
        with joined(cluster):
            given = read_spec(spec)
            hosts.from_leader(lambda: _prepare(folder, given.inputs))
            options = given.options | dataclasses.asdict(machine)
            result = monte_carlo(given.scenarios, checkpoint=folder / "checkpoint.json", **options)
    except Terminated:
        tell("Stopped by SIGTERM. The same command resumes the study.")
        raise
    if cluster.process:
        return
    written = _write(result, folder, estimates)
    write(printed(result, format), format)
    tell(f"Wrote {', '.join(written)} in {folder}.")


def _prepare(folder: Path, inputs: list[Path]) -> bytes:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder '{folder}': {error.strerror}. Choose another --out."
        ) from None
    for name in (*_RESULTS, "estimates.csv", *(f"{measure}.png" for measure in _PLOTTED)):
        check_target(folder / name, inputs)
    return b""


def _write(result: "Study", folder: Path, estimates: bool) -> list[str]:
    from nestedjax.report import figures

    _remove_stale(result, folder)
    written = list(_RESULTS)
    for name in _RESULTS:
        result.save(folder / name)
    for measure, part in _PLOTTED.items():
        if not figures.can_plot() or all(row[measure] is None for row in result.to_dict()[part]):
            continue
        written.append(f"{measure}.png")
        figures.save(result.plot(measure), folder / written[-1], ())
    if estimates:
        written.append("estimates.csv")
        write_file(folder / written[-1], estimates_as_csv(result))
    return written


def _remove_stale(result: "Study", folder: Path) -> None:
    """Remove what another study wrote here, which this one might not write over."""
    record, estimates = folder / "results.json", folder / "estimates.csv"
    if record.is_file():
        if record.read_bytes() == result._written("json").encode():
            return
        for measure in _PLOTTED:
            (folder / f"{measure}.png").unlink(missing_ok=True)
    if estimates.is_file():
        with estimates.open("rb") as stream:
            is_ours = stream.read(len(_ESTIMATES)) == _ESTIMATES
        if is_ours:
            estimates.unlink()
