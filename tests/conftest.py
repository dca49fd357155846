import gc
import os
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Compiling is most of the suite's time, so batches get the settings that single fits always have.
# A test of the default settings runs a subprocess without this variable.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # Later releases abort on this flag.
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("NESTEDJAX_CACHE", str(ROOT / ".cache" / "programs"))
# Unlike ours, JAX's cache outlasts an edit of the source, and holds the tests' own programs too.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.


def pytest_sessionfinish():
    gc.freeze()  # Collecting all that JAX has cached would hold up the exit.


@pytest.fixture(autouse=True)
def _no_stored_programs_of_patched_code(request):
    """A key stands for the source on disk, so patched code must neither read the cache nor write it."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setenv("NESTEDJAX_CACHE", "off")


@pytest.fixture(scope="session")
def reference():
    """The folder of outside data with the right answers. It is not part of the project."""
    folder = Path(os.environ.get("NESTEDJAX_REFERENCE", ROOT.parent / "shared" / "reference"))
    if not folder.is_dir():
        pytest.skip("no reference data: set NESTEDJAX_REFERENCE")
    return folder
