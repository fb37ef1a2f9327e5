import os

import jax
import pytest

# The command line must not write to the user's cache.
os.environ["JAXPANEL_CACHE_DIR"] = ""
# The engine's own choices, which compile in half the time, also for what the tests compile themselves.
QUICK = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + QUICK


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process may hold only so many pieces of executable memory."""
    yield
    jax.clear_caches()
