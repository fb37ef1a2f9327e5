"""JAX's persistent compilation cache. It is process-wide, so only the command line turns it on."""

import os
from pathlib import Path


def use_compilation_cache() -> None:
    """In JAXPANEL_CACHE_DIR (empty for none), else where JAX is already told to, else under the user's cache."""
    import jax

    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = os.environ.get("JAXPANEL_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(home / "jaxpanel"))
    if not folder:
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # a read-only home costs only time
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
