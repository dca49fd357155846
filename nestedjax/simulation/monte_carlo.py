"""`monte_carlo`: from a study's description to its results."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from nestedjax.design.parameters import Params
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.likelihood.draws import Sampler
from nestedjax.model.model import Model
from nestedjax.report.output import plain
from nestedjax.runtime.chunks import usable_cores
from nestedjax.runtime.waiting import waiting
from nestedjax.simulation import hosts
from nestedjax.simulation.checkpoint import Checkpoint, digest, identity
from nestedjax.simulation.measures import Tally, count_of, empty_tally, merge
from nestedjax.simulation.progress import Progress, progress_display
from nestedjax.simulation.replicate import shape_of
from nestedjax.simulation.requests import Requests, read_requests, whole_number
from nestedjax.simulation.results import record, require_labels
from nestedjax.simulation.runner import Runner, own_settings
from nestedjax.simulation.scenario_run import ScenarioRun, make_plans
from nestedjax.simulation.scenarios import Scenario, grid
from nestedjax.simulation.stopping import Goal
from nestedjax.simulation.study import Study
from nestedjax.simulation.termination import heeding_sigterm
from nestedjax.simulation.tiers import with_tiers

_T = TypeVar("_T")
OneOrMore: TypeAlias = _T | Sequence[_T] | Mapping[Any, _T]
Method = str | Callable[..., Any] | Mapping[str, Any]
Procedure = str | Mapping[str, Any]

_USUAL, _USUAL_LIMIT, _MOST = 10_000, 10**8, 4 * 10**9  # An index has 32 bits.
_LIKELY = 10**5  # Replicates that a stated Monte-Carlo error may be expected to need.
_PROBED = 4


def monte_carlo(
    model: OneOrMore[Model] | Scenario | Sequence[Scenario],
    truth: OneOrMore[Params] | Mapping[str, Any] | None = None,
    methods: OneOrMore[Method] = ("ml", "reml"),
    *,
    replicates: int | None = None,
    seed: int = 0,
    intervals: Procedure | Sequence[Procedure] = (),
    tests: Procedure | Sequence[Procedure] = (),
    derived: str | Sequence[str] = (),
    effects: OneOrMore[str | Sampler] = "normal",
    errors: OneOrMore[str | Sampler] = "normal",
    fitted: str | Model | Callable[[Model], Model] | None = None,
    mcse: Mapping[str, float | Mapping[str, float]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: Any = None,
    dtype: DTypeLike = "float64",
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
            perhaps `name`, `fitted` and `residual`: the structure of the errors to fit, or `none`, if not
            the true one. The first is the baseline of paired comparisons.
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
        progress: Whether to show it, by default on a terminal or in a notebook; or a function of
            `(done, total)`.

    Raises:
        InputError: If an argument cannot be used, or the checkpoint is damaged or of another study.

    Examples:
        >>> model = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=5, rows=4))
        >>> study = nj.monte_carlo(model, nj.Params([0.0], [0.5, 1.0]), ["anova"], replicates=200)
        >>> [row["parameter"] for row in study.to_dict()["results"]]
        ['Intercept', 'a', 'residual']
    """
    runner = Runner(_most(replicates, mcse), device, dtype, chunk_size)
    seed = whole_number("The seed", seed, 0)
    requests = read_requests(methods, intervals, tests, derived, fitted)
    scenarios = grid(model, truth, effects, errors)
    for scenario in scenarios:
        require_labels(scenario.labels)
    has_something_to_save = checkpoint is not None or jax.process_count() > 1
    stopping = heeding_sigterm() if has_something_to_save else nullcontext(lambda: None)
    with own_settings(), stopping as stop_if_told:
        with jax.enable_x64(True), waiting("Preparing the study"):
            likely = runner.replicates if mcse is None else min(runner.replicates, _LIKELY)
            plans = with_tiers(
                make_plans(scenarios, requests, seed, likely), runner.replicates, mcse is not None
            )
        goals = [Goal(mcse, plan) for plan in plans]
        store = _open_checkpoint(checkpoint, plans, requests, runner, seed, mcse)
        with progress_display(progress) as update:
            sums = _accumulate(plans, goals, runner, store, update, stop_if_told)
    results = record(plans, sums, seed=seed, dtype=runner.dtype)
    if mcse is not None and (short := sum(not g.is_met(own) for g, own in zip(goals, sums, strict=True))):
        results["warnings"].append(
            f"{short} of {len(plans)} scenarios stopped at {runner.replicates:,} replicates, before the "
            "stated Monte-Carlo error was assured. Allow more replicates."
        )
    for note in results["warnings"]:
        warnings.warn(note, NestedjaxWarning, stacklevel=2)
    return Study(results, plans, runner)


def replicate_response(
    scenarios: Sequence[Scenario], number: int, replicate: int, options: Mapping[str, Any]
) -> np.ndarray:
    """Return one replicate's response, without running the study that has these options of `monte_carlo`."""
    most = _most(options.get("replicates"), options.get("mcse"))
    number = whole_number("The scenario", number, 0, len(scenarios) - 1)
    replicate = whole_number("The replicate", replicate, 0, most - 1)
    runner = Runner(most, options.get("device"), options.get("dtype", "float64"), None)
    seed = whole_number("The seed", options.get("seed", 0), 0)
    return runner.response(scenarios[number], number, seed, replicate)


def _most(replicates: Any, mcse: Any) -> int:
    if replicates is None:
        return _USUAL if mcse is None else _USUAL_LIMIT
    return whole_number("replicates", replicates, 2, _MOST)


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
    plans: list[ScenarioRun],
    goals: list[Goal],
    runner: Runner,
    store: Checkpoint | None,
    update: Progress,
    stop_if_told: Callable[[], None],
) -> list[Tally]:
    sums = [empty_tally(plan.targets) for plan in plans]
    sums = store.load(sums) if store else sums
    needed = [goal.forecast(own, runner.replicates) for goal, own in zip(goals, sums, strict=True)]
    done = sum(map(count_of, sums))
    update(done, sum(needed))
    unfinished = [number for number, own in enumerate(sums) if count_of(own) < needed[number]]
    # The first scenario of each program. While one program compiles and runs, the next is made.
    firsts = sorted({shape_of(plans[number].program): number for number in reversed(unfinished)}.values())
    ahead = dict(pairwise(firsts)) if usable_cores() > 1 else {}
    try:
        for number in unfinished:
            plan, goal = plans[number], goals[number]
            for own in (number, ahead[number]) if number in ahead else ():
                runner.start(plans[own], count_of(sums[own]))
            with closing(runner.tallies(plan, count_of(sums[number]), stop_if_told)) as blocks:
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
        if store and done:  # After Ctrl-C and SIGTERM too.
            store.save(sums)
    return sums
