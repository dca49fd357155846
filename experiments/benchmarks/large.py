"""Large pedigrees and crossed terms, beside their peers: `python -m experiments.benchmarks.large ROW...`.

The rows are S1, growth, P1, herds, traits, solvers, and the path of lme4's InstEval data as a CSV file. Each
fit runs from frames, in a process of its own, on one core. `--scale 0.1` makes every design a tenth as large.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from experiments.benchmarks import single
from experiments.benchmarks.common import best_time, pin_to_one_core, run_r


def school(pupils: int, seed: int = 1) -> dict[str, Any]:
    """Return five years of each pupil, in schools of 200 with 20 teachers. A few move to a school nearby."""
    import numpy as np

    rng, schools = np.random.default_rng(seed), pupils // 200
    steps = rng.integers(-3, 4, (pupils, 5))
    steps *= rng.random((pupils, 5)) < 0.035
    places = (rng.integers(schools, size=(pupils, 1)) + np.cumsum(steps, axis=1)) % schools
    teacher = np.ravel(20 * places + 4 * np.arange(5) + rng.integers(4, size=(pupils, 5)))
    pupil, x = np.arange(teacher.size) // 5, rng.normal(size=teacher.size)
    y = 1 + x + rng.normal(size=pupils)[pupil] + rng.normal(0, 0.5, 20 * schools)[teacher]
    return {"y": y + rng.normal(size=y.size), "x": x, "pupil": pupil, "teacher": teacher}


def herd(animals: int, seed: int = 1) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the records and the pedigree of ten generations, of which 1% are sires and 25% dams."""
    import numpy as np

    rng, size = np.random.default_rng(seed), animals // 10
    parents, merit = np.zeros((2, animals + 1), int), rng.normal(size=animals + 1)
    for before in range(1, animals - size, size):
        born = before + size + np.arange(size)
        parents[0, born] = before + rng.integers(size // 100, size=size)
        parents[1, born] = before + size // 100 + rng.integers(size // 4, size=size)
        merit[born] = merit[parents[:, born]].mean(axis=0) + np.sqrt(0.5) * merit[born]
    animal = np.arange(size, animals) + 1
    x = rng.normal(size=animal.size)
    records = {"y": 10 + x + merit[animal] + rng.normal(0, 1.5, x.size), "x": x, "animal": animal}
    return records, {"id": np.arange(animals) + 1, "sire": parents[0, 1:], "dam": parents[1, 1:]}


def load(case: str, scale: float) -> tuple[str, Any, Callable[[], Any]]:
    """Return a formula, a frame, and the function that fits them."""
    import numpy as np
    import pandas as pd

    import nestedjax as nj

    if case not in ("P1", "herds", "traits"):
        formula = "y ~ x + (1 | pupil) + (1 | teacher)"
        formula, frame = (
            (formula, pd.DataFrame(school(int(2e5 * scale)))) if case == "S1" else single.load(case)
        )
        return formula, frame, lambda: nj.fit(formula, frame)
    (frame, family), rng = map(pd.DataFrame, herd(int(1e5 * scale))), np.random.default_rng(0)
    formula, residual = "y ~ x + (1 | animal)", None
    if case == "herds":  # Herds at random are the hardest: each links families that nothing else does.
        formula += " + herd"
        frame["herd"] = pd.Categorical(rng.integers(int(2000 * scale), size=len(frame)))
    elif case == "traits":
        formula, residual = "y ~ 0 + trait + (0 + trait | animal)", "us(trait | animal)"
        model = nj.Model("y ~ 1 + (1 | animal)", frame, covariances={"animal": family})
        other = frame["y"] / 2 + np.asarray(model.simulate(0, nj.Params([0.0], [1.0, 1.0])))
        frame = pd.concat(
            [frame.assign(trait="a"), frame.assign(trait="b", y=other).sample(frac=0.7, random_state=0)]
        )
    return (
        formula,
        frame,
        lambda: nj.fit(
            formula, frame, residual=residual, covariances={"animal": nj.pedigree(family, sparse=True)}
        ),
    )


def ours(case: str, scale: float, passes: int = 2, whole: bool = False) -> dict[str, float]:
    """Time a first fit and later ones. With `whole`, the peak of memory covers the summary and the BLUPs."""
    run = load(case, scale)[2]
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak of making the data.
    first, fit = best_time(run, 1)
    assert fit.converged
    row = {"first": first, "loglik": fit.loglik, **fit.variances}
    if whole:
        row["summary"], row["blups"] = best_time(fit.summary, 1)[0], best_time(fit.blups, 1)[0]
    row["peak_mb"] = single.megabytes("VmHWM")
    del fit
    return row | ({"compiled": best_time(lambda: run().loglik, passes)[0]} if passes else {})


def glmm(case: str, scale: float) -> tuple[float, float]:
    """Return glmm's seconds and log-likelihood."""
    from experiments.benchmarks import peers

    formula, frame, _ = load(case, scale)
    columns = peers.glmm_columns({name: frame[name].to_numpy() for name in frame})
    return best_time(lambda: peers.glmm_fit(formula, columns), 2)


def lme4(case: str, scale: float) -> list[float]:
    """Return lme4's seconds, without reading the data or checking derivatives, and log-likelihood."""
    formula, frame, _ = load(case, scale)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "data.csv"), index=False)
        return run_r(single.LME4, path, formula)


def solvers(case: str, scale: float) -> dict[str, float]:
    """Time one factorisation of a case's equations, once ordered, by each solver; and a selected inverse."""
    import jax
    import numpy as np
    import qdldl
    import sparsax
    from scipy import sparse

    import nestedjax as nj

    formula, frame, _ = load(case, scale)
    known = None if case == "S1" else {"animal": herd(int(1e5 * scale))[1]}
    design: Any = nj.Model(formula, frame, covariances=known)._design.compressed
    own = design.factorisations.equations
    point, pattern = design.factorisations.at(np.full(len(design.terms), 0.4)), own.pattern
    rows, columns = np.sort(pattern.entries, axis=0).astype(np.int32)
    values = point.values()
    upper, growth = sparse.csc_array((values, (rows, columns))), iter(1 + np.arange(20.0))
    found = {"ours": best_time(lambda: pattern.factor(values), 3)[0]}
    found["ours_inverse"] = best_time(point.factor.inverse, 2)[0]
    solver = qdldl.Solver(upper, upper=True)
    found["qdldl"] = best_time(lambda: solver.update(upper, upper=True), 1 if case == "herds" else 3)[0]

    def factor() -> None:  # sparsax remembers a factor, so each pass gets other values.
        sparsax.logdet(rows, columns, values * next(growth), pattern.size).block_until_ready()

    with jax.enable_x64(True):
        found["cholmod"] = best_time(factor, 2 if case == "herds" else 4)[0]
        if case != "herds":
            start = time.perf_counter()
            sparsax.selinv(rows, columns, values, pattern.size).block_until_ready()
            found["cholmod_inverse"] = time.perf_counter() - start - found["cholmod"]
    return found


def _measure(row: str, scale: float, peers: list[str], run: Callable[..., Any]) -> dict[str, float]:
    if row == "solvers":
        each = {case: run(solvers, case, scale) for case in ("P1", "S1", "herds")}
        return {f"{case}_{name}": value for case, own in each.items() for name, value in own.items()}
    if row == "growth":
        full, tenth = (run(ours, "S1", own) for own in (scale, scale / 10))
        return {f"{name}_ratio": full[name] / tenth[name] for name in ("compiled", "peak_mb")}
    found = run(ours, row, scale, {"traits": 0, "herds": 1}.get(row, 2), True)
    if row == "P1":
        found |= {
            f"times_{name}": found["compiled"] / seconds
            for name, seconds in run(solvers, row, scale).items()
            if "inverse" not in name
        }
    elif row == "herds":
        found["times_P1"] = found["compiled"] / run(ours, "P1", scale)["compiled"]
    elif row != "traits":
        for name in peers:
            found[name], theirs = run(globals()[name], row, scale)
            assert found["loglik"] >= theirs - 1e-4, f"below {name}"
    return found


def main() -> None:
    """Print a line of JSON for each row. Times are in seconds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="+")
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--peers", nargs="*", choices=["glmm", "lme4"], default=["glmm", "lme4"])
    arguments = parser.parse_args()
    pin_to_one_core()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for row in arguments.rows:
            found = _measure(row, arguments.scale, arguments.peers, lambda *task: pool.submit(*task).result())
            shown = {name: round(value, 4) for name, value in found.items()}
            print(json.dumps({"row": Path(row).name} | shown), flush=True)


if __name__ == "__main__":
    main()
