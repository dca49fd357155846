"""`monte_carlo`: from a study's description to its results."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import jax

from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.report.output import plain
from nestedjax.simulation import hosts
from nestedjax.simulation.checkpoint import Checkpoint, digest, identity
from nestedjax.simulation.measures import Tally, count_of, empty_tally, merge
from nestedjax.simulation.requests import Requests, read_requests, whole_number
from nestedjax.simulation.results import record, require_labels
from nestedjax.simulation.runner import Runner
from nestedjax.simulation.scenario_run import ScenarioRun, make_plans
from nestedjax.simulation.scenarios import grid
from nestedjax.simulation.stopping import Goal
from nestedjax.simulation.study import Study

Progress = Callable[[int, int], None]

_USUAL, _USUAL_LIMIT, _MOST = 10_000, 10**8, 4 * 10**9  # An index has 32 bits.
_PROBED = 4


def monte_carlo(
    model: Any,
    truth: Any = None,
    methods: Any = ("ml", "reml"),
    *,
    replicates: int | None = None,
    seed: int = 0,
    intervals: Sequence[Any] = (),
    tests: Sequence[Any] = (),
    derived: Sequence[str] = (),
    effects: Any = "normal",
    errors: Any = "normal",
    fitted: Any = None,
    mcse: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: Any = None,
    dtype: Any = "float64",
    chunk_size: int | None = None,
    progress: bool | Progress | None = None,
) -> Study:
    """Compare estimators, intervals and tests by simulation (Morris, White and Crowther 2019).

    `model`, `truth`, `effects` and `errors` each take one value, a list, or a dict by label. The study
    runs every combination. Within one, all methods see the same data.

    Args:
        model: The `Model` that the data follow. Or a list of `Scenario`, with no `truth` or distributions.
        truth: Its `Params`.
        methods: Each is a name, such as `reml`; a pure function of `y` or of `(model, y)` that returns
            `Params`, an `Estimate` or a dict by parameter; or a dict of `method`, its options, and
            perhaps `name` and `fitted`. The first is the baseline of paired comparisons.
        replicates: For each scenario: 10,000 by default. With `mcse`, the most to run: 10⁸ by default.
        seed: A replicate's data depend only on this, its scenario and its index.
        intervals: Dicts of `parameter`, the keywords of `Fit.interval`, and perhaps `name` and `after`:
            the methods whose fits it starts from, by default all built-in ones.
        tests: Likewise for `Fit.test`, with `alpha` (0.05). `null="truth"` measures the size.
        derived: `ratio`, `icc` or both, to study those of each random term too.
        effects: The distribution of the random effects, scaled to their variance: `normal`, `t(df)`,
            `skewed(skewness)`, `lognormal(sigma)`, `contaminated(share, scale)`, or a function of
            `(key, shape)` whose draws have mean 0 and variance 1.
        errors: The distribution of the errors, likewise.
        fitted: The model to fit, if not the true one: a formula, a `Model` on the same rows, or a
            function from the true `Model` to one.
        mcse: Stop each scenario at these Monte-Carlo standard errors, such as `{"coverage": 0.001}` or
            `{"bias": {"x": 0.01}}`.
        checkpoint: A file that keeps the progress. The same call resumes from it.
        device: `cpu`, `gpu`, `tpu` or JAX devices. By default, all of JAX's default kind.
        dtype: `float64` or `float32`, whatever JAX's own setting.
        chunk_size: How many replicates a device fits at once. Lower it if memory runs out.
        progress: Whether to show a bar, by default on a terminal; or a function of `(done, total)`.

    Raises:
        InputError: If an argument cannot be used, or the checkpoint is damaged or of another study.
    """
    if replicates is None:
        replicates = _USUAL if mcse is None else _USUAL_LIMIT
    runner = Runner(whole_number("replicates", replicates, 2, _MOST), device, dtype, chunk_size)
    seed = whole_number("The seed", seed, 0)
    requests = read_requests(methods, intervals, tests, derived, fitted)
    scenarios = grid(model, truth, effects, errors)
    for scenario in scenarios:
        require_labels(scenario.labels)
    with jax.enable_x64(True):
        plans = make_plans(scenarios, requests, seed)
    goals = [Goal(mcse, plan) for plan in plans]
    store = _open_checkpoint(checkpoint, plans, requests, runner, seed, mcse)
    with _progress(progress) as update:
        sums = _accumulate(plans, goals, runner, store, update)
    results = record(plans, sums, seed=seed, dtype=runner.dtype)
    if mcse is not None and (short := sum(not g.is_met(own) for g, own in zip(goals, sums, strict=True))):
        results["warnings"].append(
            f"{short} of {len(plans)} scenarios stopped at {runner.replicates:,} replicates, before the "
            "stated Monte-Carlo error was assured. Allow more replicates."
        )
    for note in results["warnings"]:
        warnings.warn(note, NestedjaxWarning, stacklevel=2)
    return Study(results, plans, runner)


def _open_checkpoint(
    path: Any, plans: list[ScenarioRun], requests: Requests, runner: Runner, seed: int, mcse: Any
) -> Checkpoint | None:
    """Identify the study to the other processes and to its checkpoint, if it has either."""
    if path is None and jax.process_count() == 1:
        return None
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"The checkpoint is the path of a file. It is {path!r}.")
    study = identity(
        plans, requests, seed=seed, replicates=runner.replicates, dtype=runner.dtype, mcse=plain(mcse)
    )
    layout = [len(runner.devices), [runner.sizes(plan) for plan in plans], path is None]
    hosts.require_agreement(digest([study, layout]))
    if path is None:
        return None
    has_code = any(callable(m.method) or "optimizer" in m.options for m in requests.methods)
    probed = [p for p in plans if has_code or callable(p.scenario.effects) or callable(p.scenario.errors)]
    count = min(_PROBED, runner.replicates)
    probe = [
        value for plan in probed for value in runner.outcomes(plan, range(count)).estimates.ravel().tolist()
    ]
    return Checkpoint(path, study, probe)


def _accumulate(
    plans: list[ScenarioRun], goals: list[Goal], runner: Runner, store: Checkpoint | None, update: Progress
) -> list[Tally]:
    sums = [empty_tally(plan.targets) for plan in plans]
    sums = store.load(sums) if store else sums
    needed = [goal.forecast(own, runner.replicates) for goal, own in zip(goals, sums, strict=True)]
    done = sum(map(count_of, sums))
    update(done, sum(needed))
    try:
        for number, (plan, goal) in enumerate(zip(plans, goals, strict=True)):
            if count_of(sums[number]) == needed[number]:
                continue
            with closing(runner.tallies(plan, count_of(sums[number]))) as blocks:
                for block in blocks:
                    sums[number] = merge(sums[number], block)
                    needed[number] = goal.forecast(sums[number], runner.replicates)
                    done += count_of(block)
                    if store and store.is_due():
                        store.save(sums)
                    update(done, sum(needed))
                    if count_of(sums[number]) == needed[number]:
                        break
    finally:
        if store and done:  # After Ctrl-C too.
            store.save(sums)
    return sums


@contextmanager
def _progress(given: bool | Progress | None) -> Iterator[Progress]:
    if callable(given):
        yield given
    elif not hosts.is_leader() or not (sys.stderr.isatty() if given is None else given):
        yield lambda done, total: None
    else:
        from rich.console import Console
        from rich.progress import Progress as Bar

        with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("Simulating", total=None)

            def update(done: int, total: int) -> None:
                # Set first, the replicates of a checkpoint do not count towards the speed.
                if bar.tasks[0].total is None:
                    bar.reset(task, total=total, completed=done)
                bar.update(task, completed=done, total=total)

            yield update
