"""`nestedjax bench`, with a second CPU device in the place of an accelerator."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import jax
import pytest

from nestedjax.cli.app import main
from nestedjax.simulation import bench

SMALL = ["bench", "--workloads", "w1", "--responses", "64", "--chunk-sizes", "32"]


def test_the_path_of_an_accelerator_runs_on_the_given_device_and_agrees():
    script = """
import json, jax
from nestedjax.methods import tuned
from nestedjax.simulation.bench import measure
places, run = set(), tuned._solve_window
def watched(*arguments, **sizes):
    solution = run(*arguments, **sizes)
    places.update(device.id for device in solution.coef.devices())
    return solution
tuned._solve_window, jax.default_backend = watched, lambda: "gpu"
print(json.dumps([list(measure("W1", jax.devices()[1], ["float32"], [24], 64)), list(places)]))
"""
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (row,), places = json.loads(done.stdout)
    assert (places, row["chunk"], row["check"], row["unconverged"]) == ([1], 24, "agrees", 0)
    assert 1e-9 < row["difference"] < 1e-3 and row["fits_per_second"] > 0


def test_a_wrong_answer_fails_the_check_and_a_lack_of_memory_is_named(capsys, monkeypatch):
    def faulty(design, estimator, ys, size):
        if ys.dtype == "float32":
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        solution = solve(design, estimator, ys, size)
        return replace(solution, components=1.001 * solution.components)

    assert main([*SMALL, "--dtype", "float64", "--json"]) == 0
    assert [row["check"] for row in json.loads(capsys.readouterr().out)["results"]] == ["agrees"]
    solve = bench.solve_tuned
    monkeypatch.setattr(bench, "solve_tuned", faulty)
    assert main(SMALL) == 1
    printed, error = capsys.readouterr()
    assert "DIFFERS" in printed and "out of memory" in printed and "in 1 row" in error


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--workloads", "W5"], "some of"),
        (["--chunk-sizes", "8,many"], "A chunk size must be"),
        (["--responses", "0"], "--responses must be"),
    ],
)
def test_bad_flags_are_refused(capsys, flags, message):
    assert main(["bench", *flags]) == 2
    assert message in capsys.readouterr().err
