"""`jaxpanel replicate pesaran-yang --table 2` as a whole process, beside the same cells in vectorised NumPy."""

import itertools
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.baselines import trimming
from benchmarks.timing import compile_everything, machine, output_of, seconds, show

SHAPES = list(itertools.product((10000, 5000, 2000, 1000), (15, 10, 8, 6, 5, 4, 3, 2)))


def numpy_cells(shape: tuple[int, int]) -> np.ndarray:
    """Both values of psi share their draws, and all that depends on x alone, as they do in the engine."""
    rng = np.random.Generator(np.random.SFC64(0))
    samples = (trimming.draw_cells(rng, *shape, 1, (0.0, 0.5)) for _ in range(2000))
    estimates, se = np.moveaxis([trimming.estimate_cells(outcomes, x[0]) for outcomes, x in samples], 3, 0)
    errors = estimates - 1
    return np.array([errors.mean(0), np.sqrt((errors**2).mean(0)), (np.abs(errors) > 1.96 * se).mean(0)])


def numpy_table() -> None:
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn")) as pool:
        print(np.array(list(pool.map(numpy_cells, SHAPES))))


if __name__ == "__main__":
    compile_everything()
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as cache:
        ours = partial(
            output_of,
            sys.executable,
            "-m",
            "jaxpanel",
            "replicate",
            "pesaran-yang",
            "--table",
            "2",
            JAXPANEL_CACHE_DIR=cache,
        )
        theirs = partial(output_of, sys.executable, "-c", "from benchmarks.table_two import numpy_table; numpy_table()")
        times = {
            "NumPy, a process per core": seconds(theirs),
            "jaxpanel, empty cache": seconds(ours),
            "jaxpanel, filled cache": seconds(ours),
        }
    show(
        "Table 2, whole process",
        ["program", "seconds", "speed"],
        [[name, time, next(iter(times.values())) / time] for name, time in times.items()],
    )
