"""`nestedjax bench`."""

import sys
from typing import Any, Literal

from nestedjax.cli.console import tell, write
from nestedjax.cli.options import Json, words
from nestedjax.errors import InputError
from nestedjax.report.output import to_json
from nestedjax.report.table import Table
from nestedjax.simulation.requests import whole_number
from nestedjax.simulation.workloads import FORMULAS
from nestedjax.support.wording import counted, listing, quoted

_MOST = 2**22


def bench(
    *,
    device: Literal["cpu", "gpu", "tpu"] | None = None,
    workloads: str = ",".join(FORMULAS),
    dtype: Literal["float64", "float32"] | None = None,
    chunk_sizes: str = "",
    responses: int | None = None,
    json: Json = False,
) -> int:
    """Time refits on your own device, and check their answers against the CPU's.

    The first run compiles 24 programs, which takes a few minutes. The status is 1 if an answer differs.

    **Examples**

    ```
    nestedjax bench
    nestedjax bench --device gpu --workloads W2 --chunk-sizes 4096,16384
    ```

    Args:
        device: The kind of device, of which the first is used. By default, the best that JAX finds.
        workloads: Between commas: W1 is 17 groups of 4 rows; W2, 100 uneven groups; W3, two nested
            levels; W4, correlated random slopes.
        dtype: One precision. By default, both.
        chunk_sizes: How many data sets to fit at once, between commas. By default, nestedjax's own choice,
            a quarter of it, and four times it.
        responses: How many data sets to fit in a pass: 16,384 on a CPU, and more on an accelerator.
    """
    names = list(dict.fromkeys(words(workloads.upper())))
    if not names or not set(names) <= set(FORMULAS):
        raise InputError(f"--workloads takes some of {listing(list(FORMULAS))}. It is {quoted(workloads)}.")
    sizes = [
        whole_number("A chunk size", int(word) if word.isdecimal() else word, 1, _MOST)
        for word in words(chunk_sizes)
    ]
    count = None if responses is None else whole_number("--responses", responses, 16, _MOST)
    is_ours = "jax" not in sys.modules
    import jax

    if device == "cpu" and is_ours:  # Beside a GPU, the CPU would get the GPU's chunks and compiler settings.
        jax.config.update("jax_platforms", "cpu")
    from nestedjax.runtime.chunks import usable_cores
    from nestedjax.simulation.bench import CHECKED, TOLERANCES, measure
    from nestedjax.simulation.runner import devices_of

    first = devices_of(device)[0]
    rows = [
        row
        for name in names
        for row in measure(name, first, [dtype] if dtype else list(TOLERANCES), sizes, count)
    ]
    machine = {"device": first.device_kind, "cores": usable_cores(), "jax": jax.__version__}
    if json:
        write(to_json({**machine, "results": rows}) + "\n", "json")
    else:
        limits = " and ".join(f"{limit:g} in {name}" for name, limit in TOLERANCES.items())
        note = (
            f"The difference is the largest from single fits on the CPU in float64, over the first "
            f"{min(CHECKED, count or CHECKED)} data sets, in standard deviations of the estimate. "
            f"It may reach {limits}."
        )
        write(f"{_table(rows, machine, note)}\n", "text")
    if differing := sum(row["check"] == "DIFFERS" for row in rows):
        tell(f"The answers differ from the CPU's in {counted(differing, 'row')}.", kind="error")
    return int(bool(differing))


def _table(rows: list[dict[str, Any]], machine: dict[str, Any], note: str) -> Table:
    def remark(row: dict[str, Any]) -> str:
        rivals = [own for own in rows if (own["workload"], own["dtype"]) == (row["workload"], row["dtype"])]
        fastest = max(rivals, key=lambda own: own["fits_per_second"] or 0)
        is_fastest = row is fastest and len(rivals) > 1 and row["fits_per_second"]
        return ", ".join(
            word for word, holds in (("default", row["usual"]), ("fastest", is_fastest)) if holds
        )

    records = [
        {
            **{key: row[key] for key in ("workload", "dtype", "chunk")},
            "fits per second": row["fits_per_second"],
            **{key: row[key] for key in ("unconverged", "difference", "check")},
            "chunk is": remark(row),
        }
        for row in rows
    ]
    cores = counted(machine["cores"], "core")
    title = f"REML refits on {machine['device']}, with {cores} and JAX {machine['jax']}"
    notes = [
        "A time is the best of several passes, from responses in memory to estimates, once compiled.",
        note,
    ]
    return Table.from_records(records, title, notes, {"fits per second": ",.0f", "difference": ".1e"})
