"""The `study` command as a process: on two devices, killed, and shared with a second one over loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest

from nestedjax.simulation.monte_carlo import monte_carlo
from nestedjax.simulation.spec import read_spec

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs SIGKILL and Gloo")

SPEC = """
formula = "y ~ 1 + (1 | a)"
methods = ["anova"]
replicates = 150000
designs.small.layout = { a = 5, rows = [2, 2, 3, 5, 8] }
truth.variances = { a = [0, 2], residual = 1 }
"""
# Plots would take longer than the study.
COMMAND = "import sys; sys.modules['matplotlib'] = None; from nestedjax.cli.app import main; sys.exit(main())"
# Writes at every block, and is killed at whatever point it has reached.
EAGER = "from nestedjax.simulation.checkpoint import Checkpoint; Checkpoint.is_due = lambda self: True; "


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "spec.toml"
    path.write_text(SPEC)
    return path


@pytest.fixture(scope="module")
def expected(spec):
    given = read_spec(spec)
    return monte_carlo(given.scenarios, **given.options).to_dict()


def start(spec, out, *flags, devices=1, before=""):
    return subprocess.Popen(
        [sys.executable, "-c", before + COMMAND, "study", spec, "--out", out, "--json", *flags],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_a_study_killed_on_two_devices_resumes_on_one_to_the_same_result(spec, expected, tmp_path):
    with start(spec, tmp_path, devices=2, before=EAGER) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.json").exists():
            time.sleep(0.001)
        process.kill()
        assert process.wait() == -signal.SIGKILL, process.stderr.read()
    given, seen = read_spec(spec), []
    resumed = monte_carlo(
        given.scenarios,
        **given.options,
        checkpoint=tmp_path / "checkpoint.json",
        progress=lambda done, total: seen.append(done),
    )
    assert 0 < seen[0] < seen[-1]
    assert resumed.to_dict() == expected


def host_name_is_loopback():
    """Gloo listens at the address of the machine's own name, and cannot be told otherwise."""
    with open("/etc/hosts") as hosts:
        entries = [line.partition("#")[0].split() for line in hosts]
    return {entry[0] for entry in entries if socket.gethostname() in entry[1:]} == {"127.0.0.1"}


def cluster_of(count):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", str(count), "--process"]


def finish(processes):
    try:
        return [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    ("count", "sent", "statuses", "message"),
    [
        (1, signal.SIGTERM, [143], "The same command resumes"),
        (2, signal.SIGTERM, [143, 143], "The same command resumes"),
        (2, signal.SIGKILL, [1, -9], "Lost the connection"),
    ],
)
def test_a_signal_to_one_process_saves_and_stops_all(tmp_path, count, sent, statuses, message):
    if count > 1 and not host_name_is_loopback():
        pytest.skip("the host name does not resolve to 127.0.0.1, so Gloo would listen on the network")
    spec, cluster = tmp_path / "spec.toml", cluster_of(count)
    spec.write_text(SPEC.replace("150000", "4000000000\nmcse = { bias = 1e-9 }"))
    # Nothing is written before the end, and a file says when the study is under way.
    before = (
        "from pathlib import Path; from nestedjax.simulation.checkpoint import Checkpoint; "
        f"Checkpoint.is_due = lambda self: Path({str(tmp_path / 'running')!r}).touch(); "
    )
    flags = [[*cluster, str(rank)] if count > 1 else [] for rank in range(count)]
    processes = [start(spec, tmp_path, *own, before=before) for own in flags]
    while processes[0].poll() is None and not (tmp_path / "running").exists():
        time.sleep(0.01)
    processes[-1].send_signal(sent)
    errors = [error for _, error in finish(processes)]
    assert [process.returncode for process in processes] == statuses, errors
    assert message in errors[0] and "Traceback" not in errors[0]
    assert float(json.loads((tmp_path / "checkpoint.json").read_text())["sums"][0]["replicates"]) > 0


def test_a_peer_that_never_joins_is_an_error_and_no_crash(spec, tmp_path):
    cluster = cluster_of(3)
    processes = [
        start(spec, tmp_path, "--join-timeout", str(1 + 2 * rank), *cluster, str(rank)) for rank in range(2)
    ]
    for (printed, error), process in zip(finish(processes), processes, strict=True):
        assert (process.returncode, printed) == (1, ""), error
        assert error.splitlines()[-1].startswith("error: Not all 3 processes joined")


def test_two_processes_give_the_result_of_one_and_print_nothing_else(spec, expected, tmp_path):
    if not host_name_is_loopback():
        pytest.skip("the host name does not resolve to 127.0.0.1, so Gloo would listen on the network")
    cluster = cluster_of(2)
    processes = [start(spec, tmp_path / str(rank), *cluster, str(rank), devices=2) for rank in range(2)]
    (leader, errors), (follower, more) = finish(processes)
    assert [process.returncode for process in processes] == [0, 0], errors + more
    assert json.loads(leader) == expected == json.loads((tmp_path / "0" / "results.json").read_text())
    assert follower == ""
    assert not (tmp_path / "1").exists()
