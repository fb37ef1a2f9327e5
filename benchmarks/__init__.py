"""Speed and memory, as ratios measured side by side. Run a module with `python -m benchmarks.NAME`."""

import os

# Before NumPy loads: these two can slow it, and threads inside BLAS would compete with the process pool.
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# A cold time is one without programs from an earlier run.
os.environ["JAXPANEL_CACHE_DIR"] = ""
