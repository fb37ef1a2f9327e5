import os

import jax
import pytest

# The command line must not write to the user's cache.
os.environ["JAXPANEL_CACHE_DIR"] = ""


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """A process may hold only so many pieces of executable memory."""
    yield
    jax.clear_caches()
