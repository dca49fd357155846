import io
import os
import signal
import subprocess
import sys

import pytest

from nestedjax import __version__
from nestedjax.cli.app import main
from nestedjax.cli.console import tell
from nestedjax.examples import example_path

COMMANDS = ["demo", "fit", "simulate", "study", "power", "design", "bench", "cache"]
FORMULA = "y ~ x + (1 | dialyzer)"
PROGRAM = [sys.executable, "-m", "nestedjax"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="module")
def environment(home):
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("JAX_", "XLA_", "XDG_", "NESTEDJAX_CACHE"))
    }
    return kept | {"HOME": str(home), "LOCALAPPDATA": str(home)}


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_help_has_examples(capsys, command):
    assert main([*command, "--help"]) == 0
    assert f"nestedjax {''.join(command)}" in capsys.readouterr().out.partition("Examples")[2]


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.strip() == __version__


def test_help_and_wrong_arguments_load_no_jax():
    quick = [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]
    wrong = [["fti"], ["fit"], *([name, "--nonsense"] for name in COMMANDS), ["fit", "a.csv", "y ~ ("]]
    wrong += [
        ["fit", "a.csv", FORMULA, flag, "95"] for flag in ("--method", "--level", "--decimal", "--table")
    ]
    script = (
        "import sys; from nestedjax.cli.app import main\n"
        f"assert {{main(tokens) for tokens in {quick}}} == {{0}}\n"
        f"assert {{main(tokens) for tokens in {wrong}}} == {{2}}\n"
        "assert not {'jax', 'pandas', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_fit_loads_little_and_fills_the_cache(environment, home):
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], "fit", "-", "ÿ ~ x + (1 | dialyzer)"]
    data = example_path("dialyzers").read_text().replace(",y", ",ÿ", 1).encode()
    done = subprocess.run(
        command, input=data, capture_output=True, env=environment | {"PYTHONIOENCODING": "ascii"}
    )
    assert rb"Formula: \xff ~ x" in done.stdout, done.stderr[-2000:]
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert "jax" in loaded
    assert not loaded & {"pandas", "matplotlib", "scipy.stats", "scipy.optimize", "rich", "formulaic"}
    assert list(home.glob("**/nestedjax/*.program"))


@posix
def test_a_closed_pipe_is_quiet(environment):
    reading, writing = os.pipe()
    os.close(reading)
    command = [*PROGRAM, "fit", str(example_path("dialyzers")), FORMULA]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, env=environment)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


@posix
def test_ctrl_c_is_quiet(environment):
    # A test run in the background would otherwise inherit an ignored SIGINT.
    script = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += "from nestedjax.cli.app import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "fit", "-", FORMULA]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, env=environment) as process:
        process.stdin.write(b"1,2,3\n" * 200_000)  # More than a pipe holds, so it returns once reading is on.
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)


@posix
def test_redirected_standard_input_is_not_overwritten(tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("kept")
    with data.open() as stream:
        done = subprocess.run(
            [*PROGRAM, "fit", "-", FORMULA, "--out", data], stdin=stream, capture_output=True
        )
    assert b"is an input" in done.stderr
    assert data.read_text() == "kept"


@pytest.mark.parametrize(("no_color", "coloured"), [("", True), ("1", False)])
def test_no_color(monkeypatch, no_color, coloured):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("NO_COLOR", no_color)
    tell("a label \x1b[2J", kind="error")
    assert sys.stderr.getvalue().count("\x1b") == 2 * coloured
