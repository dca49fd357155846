"""What `simulate`, `study` and `demo` share: the machine that they run on, and their output."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from nestedjax.report.table import Table

if TYPE_CHECKING:
    from nestedjax.simulation.scenarios import Scenario
    from nestedjax.simulation.study import Study

_MACHINE = Group("Where it runs", sort_key=5)
_ROWS_AT_A_TIME = 2**18


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Machine:
    """The devices and the precision of a study.

    Attributes:
        device: The kind of device. All of that kind are used. By default, the best that JAX finds.
        dtype: The precision of the fits. Most GPUs are far faster in float32.
        chunk_size: How many replicates a device fits at once. Lower it if memory runs out.
    """

    device: Annotated[Literal["cpu", "gpu", "tpu"] | None, Parameter(group=_MACHINE)] = None
    dtype: Annotated[Literal["float64", "float32"], Parameter(group=_MACHINE)] = "float64"
    chunk_size: Annotated[int | None, Parameter(group=_MACHINE)] = None


DEFAULT_MACHINE = Machine()


def use_all_cores() -> None:
    """Make each core a JAX device, unless JAX is in use already or the user has set their number."""
    if "jax" in sys.modules or "JAX_NUM_CPU_DEVICES" in os.environ:
        return
    import jax

    from nestedjax.runtime.chunks import usable_cores

    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        jax.config.update("jax_num_cpu_devices", usable_cores())


def printed(study: "Study", form: str) -> str:
    """Return the results in one of the formats. Warnings have gone to standard error."""
    return study._written({"text": "txt", "latex": "tex"}.get(form, form))


def replicate_as_csv(
    scenarios: "list[Scenario]", number: int, replicate: int, options: dict[str, Any]
) -> str:
    """Return the data of one replicate: its response, and the columns that the true model uses."""
    import numpy as np

    from nestedjax.formula.syntax import label
    from nestedjax.formula.transforms import uses_of
    from nestedjax.simulation.monte_carlo import replicate_response

    response = replicate_response(scenarios, number, replicate, options)
    frame = scenarios[number].model._design.frame
    parsed = frame.parsed
    single = () if parsed.many else parsed.responses
    # The response of log(y) is drawn on that scale, so the file's own y must not pass for it.
    observed = {name for name, _ in uses_of([single], "numbers")}
    columns = {label(single[0]) if single else "y": response}
    columns |= {
        name: np.asarray(values)
        for name, values in frame.variables.items()
        if name not in columns and name not in observed
    }
    return Table(list(columns), list(zip(*columns.values(), strict=True))).to_csv()


def estimates_as_csv(study: "Study") -> Iterator[bytes]:
    """Yield the CSV of every replicate's estimates in pieces, so that memory does not grow with them."""
    from nestedjax.runtime.chunks import power_of_two_below

    record = study.to_dict()
    rows = sum(len(record[part]) for part in ("results", "intervals", "tests")) // len(record["scenarios"])
    step = power_of_two_below(_ROWS_AT_A_TIME / rows)
    for number, scenario in enumerate(record["scenarios"]):
        for start in range(0, scenario["replicates"], step):
            frame = study.estimates(range(start, min(start + step, scenario["replicates"])), scenario=number)
            frame.insert(0, "scenario", number)
            yield frame.to_csv(index=False, header=number == start == 0, lineterminator="\n").encode()
