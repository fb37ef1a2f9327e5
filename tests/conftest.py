import gc
import os

import jax
import pytest

# The tests must not write to the user's cache.
os.environ["JAXPANEL_CACHE_DIR"] = ""
# Tracing makes millions of small objects, and at Python's own pace collecting them takes a sixth of the tests' time.
gc.set_threshold(100_000, 50, 100)
# The engine's own choices, which compile in half the time, also for what the tests compile themselves.
# An unknown flag is fatal, so they are set only for the JAX that is known to have them.
QUICK = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + QUICK


def pytest_configure(config):
    """Most tests spend their time compiling for tiny arrays. The long ones run fully optimised code."""
    if jax.__version__.startswith("0.10.") and "not long" in config.getoption("markexpr"):
        os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=0"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process may hold only so many pieces of executable memory."""
    yield
    jax.clear_caches()


@pytest.fixture
def compiled(monkeypatch):
    """Small work is compiled too, in this process and in those that it starts."""
    monkeypatch.setenv("JAXPANEL_BACKEND", "xla")
