import os
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent

jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time, and these programs run only once.
jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache/jax")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="session")
def reference():
    """The folder of outside data with the right answers. It is not part of the project."""
    folder = Path(os.environ.get("NESTEDJAX_REFERENCE", ROOT.parent / "shared" / "reference"))
    if not folder.is_dir():
        pytest.skip("no reference data: set NESTEDJAX_REFERENCE")
    return folder
