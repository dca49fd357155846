"""`nestedjax study`."""

import dataclasses
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Group, Parameter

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
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.report.output import check_target, write_file

if TYPE_CHECKING:
    from nestedjax.simulation.study import Study

_CLUSTER = Group("Several hosts (run the same command on each)", sort_key=6)
_RESULTS = ("results.json", "results.csv", "results.tex", "report.html")
_PLOTTED = {"bias": "results", "mse": "results", "coverage": "intervals", "rejection": "tests"}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Cluster:
    """The processes of a study on several hosts.

    Attributes:
        coordinator: `HOST:PORT` at which process 0 listens.
        processes: How many processes there are.
        process: The number of this one, from 0. Only process 0 writes results.
    """

    coordinator: Annotated[str | None, Parameter(group=_CLUSTER)] = None
    processes: Annotated[int | None, Parameter(group=_CLUSTER)] = None
    process: Annotated[int | None, Parameter(group=_CLUSTER)] = None


_ALONE = Cluster()


def study(
    spec: str,
    /,
    *,
    out: str,
    json: Json = False,
    format: Format = "text",
    estimates: Annotated[bool, Parameter(show_default=False)] = False,
    replicate: int | None = None,
    scenario: int = 0,
    machine: Machine = DEFAULT_MACHINE,
    cluster: Cluster = _ALONE,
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
        out: The folder for the tables, the plots, the report and the checkpoint.
        estimates: Also write every replicate's estimates, to `estimates.csv`.
        replicate: Print the data of the replicate with this index, as CSV, instead of the results.
        scenario: The scenario of `--replicate`.
    """
    format = chosen_format(json, format)
    use_all_cores()
    from nestedjax.simulation import hosts
    from nestedjax.simulation.monte_carlo import monte_carlo
    from nestedjax.simulation.spec import read_spec

    folder = Path(out).expanduser()
    with _joined(cluster):
        given = read_spec(spec)
        hosts.from_leader(lambda: _prepare(folder, given.inputs))
        result = monte_carlo(
            given.scenarios,
            checkpoint=folder / "checkpoint.json",
            **given.options,
            **dataclasses.asdict(machine),
        )
    if cluster.process:
        return
    if replicate is not None:
        write(replicate_as_csv(result, replicate, scenario), "csv")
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


@contextmanager
def _joined(cluster: Cluster) -> Iterator[None]:
    """Join the other processes, if any, and keep their chatter off standard output."""
    if cluster == _ALONE:
        yield
        return
    host, _, port = (cluster.coordinator or "").rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(
            "On several hosts, give --coordinator HOST:PORT, such as node1:7700, to each process."
        )
    if cluster.process is None or not 0 <= cluster.process < (cluster.processes or 0):
        raise InputError(
            "On several hosts, give --processes N, and to each its own --process from 0 to N - 1."
        )
    import jax

    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)  # Gloo writes to the descriptor itself.
    try:
        with warnings.catch_warnings():
            if cluster.process:
                warnings.simplefilter("ignore", NestedjaxWarning)
            _initialize(cluster)
            yield
        jax.distributed.shutdown()  # The others need not wait while process 0 writes.
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _initialize(cluster: Cluster) -> None:
    import jax

    try:
        jax.distributed.initialize(
            cluster.coordinator,
            cluster.processes,
            cluster.process,
            coordinator_bind_address=cluster.coordinator,  # JAX's default is every interface.
            cluster_detection_method="deactivate",
        )
    except RuntimeError as error:
        raise InputError(
            f"Cannot join the other processes at {cluster.coordinator} ({error}). Check the address, and "
            "that its port is free."
        ) from None
