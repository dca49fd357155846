"""Programs from memory, from the disk and from another process. These tests count compilations."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from numpy.testing import assert_allclose

from nestedjax.runtime import cache, compiling, executables, internals, keys, process
from nestedjax.runtime.compiling import quick_jit

MATRIX = np.array([[4.0, 2.0], [2.0, 10.0]])
ROOT = np.linalg.cholesky(MATRIX)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NESTEDJAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def traces():
    return []


@pytest.fixture
def fresh(traces):
    """Makes a program as a new process would on importing one of our modules."""
    salt = float(time.time_ns())  # JAX's own cache, which the suite has on, must not know the program.

    def scaled_root(matrix, scale=1, after=None):
        traces.append(scale)
        root = jnp.linalg.cholesky(matrix) * scale + jnp.minimum(0, salt + len(traces) * 1e6 + matrix[0, 0])
        return {"root": after(root) if after else root}

    def make():
        program = quick_jit(scaled_root, static_argnames=("scale", "after"))
        program._name = ("nestedjax.tested", 1)
        return program

    return make


def run_python(script, **variables):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-c", script], env=kept | variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout


def test_a_second_process_neither_traces_nor_compiles_and_stores_no_data(folder):
    script = """
import json, os, jax, numpy as np, nestedjax as nj
events, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **_: events.append(event))
rng = np.random.default_rng(int(os.environ["SEED"]))
g = np.arange(12).repeat(rng.integers(7, 10, 12))
x = np.append(rng.normal(size=g.size - 1), 1.2345678912345)
y = rng.normal(size=g.size) + rng.normal(size=12)[g]
fit = nj.fit("y ~ secret_dose + (1 | secret_farm)", {"y": y, "secret_dose": x, "secret_farm": g})
str(fit)
assert all(jax.config.values[name] == value for name, value in settings.items())
print(json.dumps([sum("/compile/" in event for event in events), fit.loglik]))
"""
    cold, other, warm = (json.loads(run_python(script, SEED=seed)) for seed in "121")
    assert cold[0] > 0
    assert (other[0], warm) == (0, [0, cold[1]])
    stored = b"".join(path.read_bytes() for path in folder.iterdir())
    for private in (b"secret", b"<string>", np.float64(1.2345678912345).tobytes()):
        assert private not in stored


def test_all_that_changes_a_program_is_in_its_key(fresh, traces, monkeypatch):
    def count(*args, tier="quick", **kwargs):
        before = len(traces)
        root = fresh().at(tier)(*args, **kwargs)["root"]
        assert_allclose(root, np.linalg.cholesky(args[0]) * kwargs.get("scale", 1), rtol=1e-6)
        return len(traces) - before

    assert [count(MATRIX), count(2 * MATRIX), count(jnp.asarray(MATRIX))] == [1, 0, 0]
    assert [count(MATRIX, scale=2), count(MATRIX, scale=3), count(MATRIX, scale=2)] == [1, 1, 0]
    assert [count(np.eye(3)), count(MATRIX.astype("float32")), count(MATRIX, tier="tuned")] == [1, 1, 1]
    placed = jax.device_put(MATRIX, NamedSharding(Mesh(jax.devices()[:1], "i"), PartitionSpec()))
    assert [count(placed), count(placed)] == [1, 0]
    for setting in (jax.enable_x64(False), jax.threefry_partitionable(False)):
        with setting:
            assert [count(MATRIX), count(MATRIX)] == [1, 0]
    for name, other in [("SOURCE", "edited"), ("_processor", lambda: ["avx512f"]), ("_devices", lambda: ())]:
        with monkeypatch.context() as patch:
            patch.setattr(keys, name, other)
            patch.setattr(keys, "_installation", keys._installation.__wrapped__)
            assert count(MATRIX) == 1
    monkeypatch.setenv("XLA_FLAGS", "--another")
    assert count(MATRIX) == 1


def test_the_key_knows_this_processor_and_every_source_file():
    if sys.platform == "linux":
        assert any(line.lower().startswith(("flags", "features", "isa")) for line in keys._processor())
    assert Path(compiling.__file__) in keys._SOURCES and len(keys._SOURCES) > 100


def test_the_users_functions_and_closures_are_never_stored(fresh, folder):
    assert_allclose(fresh()(MATRIX, after=lambda root: root + 1)["root"], ROOT + 1)
    assert quick_jit(lambda value: value + MATRIX)(1.0)[0, 0] == 5
    assert not folder.exists()
    assert keys.key_of(jax.tree.structure(Partial(lambda value: value))) is None
    assert keys.key_of(jax.tree.structure(Partial(compiling.repays_tuning))) is not None


def test_a_program_that_calls_the_host_is_not_stored(folder):
    program = quick_jit(lambda value: jax.pure_callback(np.sqrt, value, value))
    program._name = ("nestedjax.tested", 1)
    assert program(np.float32(4)) == 2
    assert not folder.exists()


def test_nothing_is_stored_once_the_source_has_changed(fresh, folder, monkeypatch):
    monkeypatch.setattr(keys, "_SOURCES", {})
    fresh()(MATRIX)
    assert not folder.exists()


@pytest.mark.parametrize("fault", ["bytes", "content", "code"])
def test_a_damaged_entry_is_replaced(fresh, traces, folder, fault):
    fresh()(MATRIX)
    (path,) = folder.iterdir()
    if fault == "bytes":
        path.write_bytes(path.read_bytes()[:500])
    elif fault == "content":
        cache.write(path.stem, b"no program")
    else:  # XLA writes a program that it has loaded without its machine code.
        cache.write(path.stem, executables.to_bytes(executables.from_bytes(cache.read(path.stem))))
    for _ in range(2):
        assert_allclose(fresh()(MATRIX)["root"], ROOT)
    assert len(traces) == 2 or (fault == "code" and len(traces) == 1)


def test_a_program_from_the_cache_of_jax_is_not_stored_again(folder):
    script = """
import shutil, os, jax
from nestedjax.runtime.compiling import quick_jit
for _ in range(2):
    shutil.rmtree(os.environ["NESTEDJAX_CACHE"], ignore_errors=True)
    program = quick_jit(lambda value: 2 * value)
    program._name = ("nestedjax.tested", 1)
    print(program(1.0), os.path.exists(os.environ["NESTEDJAX_CACHE"]))
"""
    variables = {
        "JAX_COMPILATION_CACHE_DIR": f"{folder}-jax",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert run_python(script, **variables).split() == ["2.0", "True", "2.0", "False"]


@pytest.mark.parametrize(
    ("name", "is_stored"),
    [
        *((name, False) for name in ("serialize", "deserialize", "initialize_lapack")),
        *((name, True) for name in ("_trace_context", "_is_top_level", "_frames_in_locations")),
    ],
)
def test_each_unstable_interface_may_be_missing(fresh, traces, monkeypatch, name, is_stored):
    assert getattr(internals, name) is not None
    monkeypatch.setattr(internals, name, None)
    program = fresh()
    for own in (program, program, fresh()):
        assert_allclose(own(MATRIX)["root"], ROOT)
    assert len(traces) == (1 if is_stored else 2)
    assert_allclose(jax.jit(lambda: program(MATRIX))()["root"], ROOT)
    double = jnp.asarray(MATRIX)
    with jax.enable_x64(False):
        assert program(MATRIX)["root"].dtype == program(double)["root"].dtype == np.float32


def test_a_transformation_just_traces(fresh, folder):
    program = fresh()

    def corner(matrix):
        return program(matrix, 2)["root"][0, 0]

    assert_allclose(jax.grad(corner)(MATRIX), [[0.5, 0], [0, 0]])
    assert_allclose(jax.jit(jax.grad(jax.checkpoint(corner)))(MATRIX), [[0.5, 0], [0, 0]])
    assert_allclose(jax.hessian(corner)(MATRIX)[0, 0, 0, 0], -1 / 16)
    assert_allclose(jax.jit(jax.vmap(corner))(np.stack([MATRIX, 4 * MATRIX])), [4, 8])
    with jax.disable_jit():
        assert corner(MATRIX) == 4
    assert not folder.exists()


def test_threads_and_an_early_start_share_one_compilation(fresh, monkeypatch):
    compiled, compile_at = [], executables.compile_at
    monkeypatch.setattr(executables, "compile_at", lambda *own: compiled.append(own) or compile_at(*own))
    program = fresh()
    shapes = program.start(jax.ShapeDtypeStruct((2, 2), float))
    assert shapes == fresh().start(MATRIX) == {"root": jax.ShapeDtypeStruct((2, 2), float)}
    with ThreadPoolExecutor(4) as pool:
        compiled_early = program(MATRIX) and len(compiled)
        roots = list(pool.map(lambda size: program(np.eye(size))["root"], [2, 3, 3, 3, 3]))
    assert_allclose(roots[-1], np.eye(3))
    assert len(compiled) <= compiled_early + 1 <= 3


def test_tuned_code_arrives_from_another_process_and_the_exit_ends_the_next():
    script = """
import time, jax, numpy as np, nestedjax as nj
from nestedjax.runtime import executables
from nestedjax.methods.procedures import _live_coordinates as program
problems = [nj.Model("y ~ 1 + (1 | a)", nj.layout(a=a, rows=2))._design.problem() for a in (3, 300)]
executables.compile_at = None
with jax.enable_x64(True):
    assert program.tuned(problems[0]) is None
    assert program.tuned(problems[0], start=True) is None
    while (tuned := program.tuned(problems[0])) is None:
        time.sleep(0.05)
    assert np.asarray(tuned(problems[0])).sum() == 3
    program.tuned(problems[1], start=True)
print(*(own._job._process.pid for own in program._programs.values() if own._job))
"""
    child = int(run_python(script, NESTEDJAX_CACHE="off"))
    if os.name == "posix":
        with pytest.raises(ProcessLookupError):
            os.kill(child, 0)


def test_what_no_other_process_can_compile_is_tuned_at_once(traces):
    program = quick_jit(lambda value: traces.append(1) or 2 * value)
    assert program.tuned(1.0) is None and not traces
    assert program.tuned(1.0, start=True)(2.0) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
def test_programs_are_dropped_before_the_memory_mappings_run_out(fresh, monkeypatch):
    program, own = fresh(), jax.jit(lambda value: value + 1)
    monkeypatch.setattr(compiling, "_ALL", {program})
    monkeypatch.setattr(jax, "clear_caches", None)
    own(1.0)
    before = process.MAPPINGS._used()
    for size in range(1, 6):
        program(np.eye(size))
    held = process.MAPPINGS._used()
    monkeypatch.setattr(process.MAPPINGS, "_limit", lambda: before + held)
    monkeypatch.setattr(process, "_BETWEEN_COUNTS", 1)
    assert_allclose(program(MATRIX, 2)["root"], 2 * ROOT)
    assert len(program._programs) == 1
    assert process.MAPPINGS._used() < held


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_fit_in_a_forked_worker_says_to_use_spawn():
    script = """
import multiprocessing, warnings, jax, nestedjax as nj
warnings.simplefilter("ignore")
def fit():
    return nj.fit("y ~ 1 + (1 | a)", {"y": [1, 2, 4, 6, 9, 8], "a": [1, 1, 2, 2, 3, 3]}).converged
def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(fit).get(200))
        except RuntimeError as error:
            print('"spawn"' in str(error) and "refused")
in_a_fork()
jax.numpy.ones(3).sum()
in_a_fork()
fit()
in_a_fork()
"""
    assert run_python(script).split() == ["True", "refused", "refused"]


def test_our_batches_of_matrix_routines_neither_hang_nor_change_the_users():
    script = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, jaxlib, numpy as np
from nestedjax.runtime.compiling import quick_jit
a = np.random.default_rng(0).normal(size=(3032, 12, 12)).astype("float32")
a = a @ a.mT + 12 * np.eye(12, dtype="float32")
def routines(library, m):
    own = library.linalg
    return own.cholesky(m), own.inv(m), own.eigvalsh(m), abs(own.qr(m)[0]), own.svd(m)[1]
one = quick_jit(lambda m: [routines(jnp, m * (1 + k * jnp.tanh(m.sum()))) for k in range(3)])
run = jax.jit(jax.vmap(one))
with ThreadPoolExecutor(8) as pool:
    results = list(pool.map(lambda _: jax.device_get(run(a)), range(8)))
for ours, theirs in zip(results[-1][0], routines(np, a)):
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)

values = jax.vmap(quick_jit(jnp.linalg.eigvalsh))
def loops(function):
    return jax.jit(function).lower(a).as_text().count("stablehlo.while")
assert loops(jnp.linalg.eigvalsh) == 0
both = loops(lambda m: (values(m), jnp.linalg.eigvalsh(m)))
assert loops(values) == both == jaxlib.__version__.startswith("0.10.")
sharded = jax.device_put(a, jax.NamedSharding(jax.make_mesh((2,), ("i",)), jax.P("i")))
for function in (jnp.linalg.eigvalsh, values):
    np.testing.assert_allclose(jax.jit(function)(sharded), np.linalg.eigvalsh(a), rtol=1e-4)
"""
    run_python(script, JAX_NUM_CPU_DEVICES="2")


def test_threads_in_two_precisions_each_get_their_own_copy_of_an_array():
    def sizes(x64):
        with jax.enable_x64(x64):
            return {compiling.on_device(MATRIX).on_device_size_in_bytes() for _ in range(300)}

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(sizes, [True, False] * 2)) == [{32}, {16}] * 2
