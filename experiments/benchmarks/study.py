"""What a study costs: beside a refit, with more rows, in memory, and on two cores.

    python -m experiments.benchmarks.study [--scale 0.01] [--only cost|memory|cores] [--device gpu]

Each measurement is a process of its own, pinned to its cores (Linux only). Compiling is not timed.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from typing import Any

from experiments.benchmarks.common import FORMULAS, best_time, workload

REFITS = 16_384
# Replicates at a scale of one: about a second's worth, and ten for the comparison of cores.
TIMED = {"W1": 2**21, "W2": 2**19, "W3": 2**16}
MEMORY = (10**6, 10**8)


def study_of(name: str, device: str, copies: int = 1) -> Any:
    """Return a function that runs so many replicates of a workload, with each row repeated `copies` times."""
    import numpy as np

    import nestedjax as nj

    columns = {key: np.repeat(column, copies) for key, column in workload(name, 1)[0].items()}
    model = nj.Model(FORMULAS[name], columns)
    truth = nj.Params(np.ones(len(model.coef_names)), [0.5, 0.25, 1] if name == "W3" else [0.5, 1])
    return lambda count: nj.monte_carlo(
        model, truth, ["reml"], replicates=count, device=device, progress=False
    )


def cost(name: str, count: int, device: str) -> dict[str, float]:
    """Return the microseconds of a refit, of a replicate, and of one with 100 times the rows."""
    import jax

    import nestedjax as nj

    jax.config.update("jax_enable_x64", True)
    columns, ys = workload(name, REFITS)
    model, usual, large = (
        nj.Model(FORMULAS[name], columns),
        study_of(name, device),
        study_of(name, device, 100),
    )
    jobs = {
        "refit": (lambda: model.estimate_many(ys), REFITS),
        "replicate": (lambda: usual(count), count),
        "large": (lambda: large(count), count),
    }
    for work, _ in jobs.values():
        work()
    return {key: 1e6 * best_time(work)[0] / size for key, (work, size) in jobs.items()}


def memory(name: str, count: int, device: str) -> float:
    """Return the peak resident megabytes of a whole process."""
    study_of(name, device)(count)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def throughput(name: str, count: int, device: str) -> float:
    """Return replicates a second. The clock starts on a line of input, so that processes run side by side."""
    run = study_of(name, device)
    run(count)
    print("ready", flush=True)
    input()
    return count / best_time(lambda: run(count), passes=3)[0]


def start(job: str, name: str, count: int, device: str, cores: list[int]) -> subprocess.Popen:
    """Start a measurement on these cores, with a JAX device for each, as the command line has."""
    command = [sys.executable, "-m", __spec__.name, "--job", json.dumps([job, name, count, device, cores])]
    settings = {"JAX_NUM_CPU_DEVICES": str(len(cores)), "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        command, env=os.environ | settings, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def result(process: subprocess.Popen) -> Any:
    """Wait for a measurement."""
    return json.loads(process.communicate()[0].splitlines()[-1])


def total_throughput(name: str, count: int, device: str, shares: list[list[int]]) -> float:
    """Run one study on each share of the cores, all at once."""
    processes: list[Any] = [start("throughput", name, count, device, cores) for cores in shares]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    return sum(map(result, processes))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scale", type=float, default=1, help="multiplies every number of replicates")
    parser.add_argument("--only", choices=["cost", "memory", "cores"])
    parser.add_argument("--workloads", default="W1,W2,W3")
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu", "tpu"])
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        job, *arguments, cores = json.loads(options.job)
        os.sched_setaffinity(0, cores)
        print(json.dumps({"cost": cost, "memory": memory, "throughput": throughput}[job](*arguments)))
        return

    cores, device = sorted(os.sched_getaffinity(0))[-2:], options.device
    counts = {name: max(int(TIMED[name] * options.scale), 2) for name in options.workloads.split(",")}
    if options.only in (None, "cost"):
        for name, count in counts.items():
            times = result(start("cost", name, count, device, cores[-1:]))
            print(
                f"{name}: refit {times['refit']:.2f} µs; replicate {times['replicate']:.2f} µs, or "
                f"{times['replicate'] / times['refit']:.2f} refits; with 100 times the rows, "
                f"{times['large'] / times['replicate']:.2f} times that"
            )
    if options.only in (None, "memory"):
        sizes = [max(int(size * options.scale), 2) for size in MEMORY]
        few, many = (result(start("memory", "W1", size, device, cores)) for size in sizes)
        print(
            f"W1 peak memory: {few:.0f} MB at {sizes[0]:,}; {many:.0f} MB at {sizes[1]:,}; "
            f"ratio {many / few:.2f}"
        )
    if options.only in (None, "cores") and len(cores) == 2 and device == "cpu":
        for name, count in counts.items():
            apart = total_throughput(name, 4 * count, device, [cores[:1], cores[1:]])
            together = total_throughput(name, 8 * count, device, [cores])
            print(
                f"{name}: one study on two cores, {together:,.0f} replicates a second; two on one core each, "
                f"{apart:,.0f}; ratio {together / apart:.2f}"
            )


if __name__ == "__main__":
    main()
