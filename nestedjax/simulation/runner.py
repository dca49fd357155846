"""Running a plan's replicates on all devices and hosts.

Replicates are summed in *blocks*, whose size depends on the study alone, and blocks are added in order.
So the machine and the chunk size change no more than the rounding within a fit.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nestedjax.errors import InputError
from nestedjax.runtime.chunks import (
    ACCELERATOR_FLOATS,
    CPU_FLOATS,
    in_order,
    power_of_two_below,
    usable_cores,
)
from nestedjax.runtime.compiling import on_device, quick_jit
from nestedjax.runtime.executables import Tier
from nestedjax.simulation import hosts
from nestedjax.simulation.measures import Tally, count_of, tally
from nestedjax.simulation.replicate import AXIS, Findings, Replication, run_batch
from nestedjax.simulation.requests import whole_number
from nestedjax.simulation.scenario_run import ScenarioRun, row_source
from nestedjax.simulation.scenarios import Scenario
from nestedjax.support.wording import quoted

_BLOCK_FLOATS = 2**21  # Numbers in a block.
_SMALL_BLOCK, _LARGEST_BLOCK, _LARGEST_CHUNK = 256, 2**14, 2**22
_TURNS_BETWEEN_EXCHANGES = 8

_rows = quick_jit(lambda source, index: source.draw(index).rows())


@contextmanager
def own_settings() -> Iterator[None]:
    """Set aside the user's mesh, and a choice of JAX's that would change a seed's data, in this thread."""
    with jax.set_mesh(None), jax.threefry_partitionable(True):
        yield


class Runner:
    """The devices and the precision of a study of up to `replicates` for each scenario."""

    def __init__(self, replicates: int, device: Any, dtype: Any, chunk_size: int | None) -> None:
        self.replicates, self.dtype, self.devices = replicates, _dtype(dtype), devices_of(device)
        self._mesh = Mesh(np.array(self.devices), (AXIS,))
        self._on_cpu = self.devices[0].platform == "cpu"
        self._chunk = (
            None if chunk_size is None else whole_number("chunk_size", chunk_size, 1, _LARGEST_CHUNK)
        )

    @contextmanager
    def precision(self) -> Iterator[None]:
        """Compute in the study's precision, in this thread, whatever the user's settings of JAX."""
        with jax.enable_x64(self.dtype == "float64"), own_settings():
            yield

    def sizes(self, plan: ScenarioRun) -> tuple[int, int, int]:
        """Return the replicates in a block, in a chunk, and in one call on one device."""
        few = max(_SMALL_BLOCK, self.replicates / 8)  # A short study still spreads over the cores.
        block = power_of_two_below(min(_BLOCK_FLOATS / plan.work, _LARGEST_BLOCK, few))
        work = max(plan.work, plan.widest)
        if self._on_cpu:
            chunk = power_of_two_below(min(CPU_FLOATS / work, block))
        else:
            chunk = power_of_two_below(
                min(ACCELERATOR_FLOATS / work, 2 * self.replicates / len(self.devices))
            )
        chunk = min(self._chunk or chunk, max(2 * self.replicates, block))
        return block, chunk, block * max(chunk // block, 1)

    def _batches(self, plan: ScenarioRun) -> Callable[[int], Findings]:
        """Return a function that runs one call on each device of this process, from a replicate on."""
        program, options = self._arguments(plan)
        share = options["span"] * len(self.devices)

        def run_at(tier: Tier, first: int) -> Findings:
            with self.precision():
                outcome = run_batch.at(tier)(program, np.uint32(first), looped=tier != "tuned", **options)
                return Findings(*map(np.asarray, outcome))

        def run(first: int) -> Findings:
            if (tier := self._tier(plan, first)) == self._tier(plan, first + share - 1):
                return run_at(tier, first)
            is_early = first + np.arange(share) < plan.tuned_from
            return jax.tree.map(partial(np.where, is_early), run_at(tier, first), run_at("tuned", first))

        return run

    def _tier(self, plan: ScenarioRun, replicate: int) -> Tier:
        return plan.tier if self._on_cpu and replicate < plan.tuned_from else "tuned"

    def _arguments(self, plan: ScenarioRun) -> tuple[Replication, dict[str, Any]]:
        _, chunk, span = self.sizes(plan)
        with self.precision():
            program = on_device(plan.program, NamedSharding(self._mesh, PartitionSpec()))
        return program, {"mesh": self._mesh, "span": span, "chunk": chunk}

    def start(self, plan: ScenarioRun, first: int) -> None:
        """Begin to compile, in a thread, what a scenario will run from a replicate on."""
        program, options = self._arguments(plan)
        with self.precision():
            tier = self._tier(plan, first)
            run_batch.start_at(tier, program, np.uint32(first), looped=tier != "tuned", **options)

    def response(self, scenario: Scenario, number: int, seed: int, replicate: int) -> np.ndarray:
        """Draw the rows of a replicate of the scenario that has this number in its study."""
        with jax.enable_x64(True), own_settings():
            source = row_source(scenario, number, seed)
        with self.precision(), jax.default_device(self.devices[0]):
            return np.asarray(_rows(source, np.uint32(replicate)))

    def outcomes(self, plan: ScenarioRun, indices: Iterable[int]) -> Findings:
        """Run these replicates, on this process alone."""
        run, share = self._batches(plan), self.sizes(plan)[2] * len(self.devices)
        calls, places = np.divmod(np.fromiter(indices, np.int64), share)
        starts = np.flatnonzero(np.diff(calls, prepend=-1))
        parts = [
            Findings(*(part[:, own] for part in run(share * calls[start])))
            for start, own in zip(starts, np.split(places, starts[1:]), strict=True)
        ]
        return Findings(*map(np.hstack, zip(*parts, strict=True)))

    def tallies(
        self, plan: ScenarioRun, done: int, in_step: Callable[[], None] = lambda: None
    ) -> Generator[Tally, None, None]:
        """Yield the sums of each block after the first `done` replicates, in order, on every process.

        All processes call `in_step` together, after each exchange.
        """
        block, _, span = self.sizes(plan)
        run, share = self._batches(plan), span * len(self.devices)

        def turn(start: int) -> list[Tally]:
            outcome = run(min(start, self.replicates))
            left = max(self.replicates - start, 0)
            return [
                tally(
                    Findings(*(part[:, at : min(at + block, left)] for part in outcome)),
                    plan.targets,
                    start + at,
                )
                for at in range(0, share, block)
            ]

        mine = share * jax.process_index()
        starts = (start + mine for start in range(done, self.replicates, share * jax.process_count()))
        # Where JAX has fewer CPU devices than cores, threads fill the rest. Two overlap sums with fits.
        workers = max(usable_cores() // len(self.devices), 2) if self._on_cpu else 2
        together = 1 if jax.process_count() == 1 else _TURNS_BETWEEN_EXCHANGES
        with closing(in_order(turn, starts, workers)) as turns:
            while group := list(islice(turns, together)):
                yield from filter(count_of, hosts.gather_tallies(group))
                in_step()


def _dtype(given: Any) -> str:
    name = getattr(given, "__name__", str(given))
    if name not in ("float32", "float64"):
        raise InputError(f"The dtype must be float64 or float32. It is {quoted(name)}.")
    return name


def devices_of(given: Any) -> list[Any]:
    """Return the devices that a kind, a device or a list names. None names JAX's default kind."""
    if isinstance(given, list | tuple) and given and all(isinstance(item, jax.Device) for item in given):
        return list(dict.fromkeys(given))
    if isinstance(given, jax.Device):
        return [given]
    if given not in (None, "cpu", "gpu", "tpu"):
        raise InputError(f"The device must be cpu, gpu or tpu. It is {quoted(given)}.")
    try:
        return jax.local_devices(backend=given)
    except RuntimeError:
        cure = "install the `cuda` extra" if given == "gpu" else "install JAX's support for it"
        raise InputError(f"JAX finds no {given} here. Leave the device out, or {cure}.") from None
