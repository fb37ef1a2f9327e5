"""What a user waits for: CPU seconds from a call to its summary, on one core and with nothing on disk.

Each study has six shapes. Beside it stands the NumPy loop that it would replace. Usage: first_table.py [REPS ...]
"""

import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpanel as jp
from benchmarks.timing import machine, output_of, pin_to_one_core, show

GRID = {"n": [50, 200], "T": [5, 10, 20]}
BACKENDS = ("auto", "numpy", "xla")
MOST_TIMED_IN_A_LOOP = 1000
FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "FE": ("log_emp ~ log_wage", {}),
    "two-way FE": ("log_emp ~ log_wage", {"time_effects": True}),
    "TMG": ("log_emp ~ log_wage", {"estimator": "tmg"}),
    "system GMM": ("log_emp ~ lag(log_emp) + log_wage", {"estimator": "blundell-bond"}),
}


class Study(NamedTuple):
    """`figures` takes an array module and the data, so that both sides do the same arithmetic."""

    draws: int
    figures: Callable[..., tuple[Any, Any]]

    def design(self, key: jax.Array, *, n: int, T: int) -> tuple[Any, dict[str, float]]:
        return [jp.random.normal(own, (n, T)) for own in jp.random.split(key, self.draws)], {"b": 1.0}

    def estimator(self, edit: float) -> Callable[..., jp.Estimate]:
        def mine(shocks: Any) -> jp.Estimate:
            estimate, variance = self.figures(jnp, *shocks)
            return jp.Estimate(estimate, edit * variance)

        return mine

    def loop(self, reps: int) -> None:
        rng = np.random.default_rng(0)
        for shape in itertools.product(*GRID.values()):
            for _ in range(reps):
                self.figures(np, *(rng.standard_normal(shape) for _ in range(self.draws)))


def clustered_within(arrays: Any, x: Any, error: Any) -> tuple[Any, Any]:
    y = x + (1 + abs(x)) * error
    x = x - x.mean(1, keepdims=True)
    squares = (x * x).sum()
    slope = (x * y).sum() / squares
    return slope, (((y - slope * x) * x).sum(1) ** 2).sum() / squares**2


def median_slope(arrays: Any, x: Any, error: Any) -> tuple[Any, Any]:
    x = x - x.mean(1, keepdims=True)
    slopes = 1 + (x * error).sum(1) / (x * x).sum(1)
    low, middle, high = arrays.quantile(slopes, arrays.array([0.25, 0.5, 0.75]))
    return middle, (high - low) ** 2 / len(slopes)


def mean_root(arrays: Any, shocks: Any) -> tuple[Any, Any]:
    walk = shocks.cumsum(1)
    lagged = walk[:, :-1] - walk[:, :-1].mean(1, keepdims=True)
    roots = (lagged * walk[:, 1:]).sum(1) / (lagged * lagged).sum(1)
    return roots.mean(), roots.var() / len(roots)


STUDIES = {
    "FE, clustered": Study(2, clustered_within),
    "Median of slopes": Study(2, median_slope),
    "Mean of unit roots": Study(1, mean_root),
}


def cpu_seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def time_a_study(name: str, reps: int, backend: Any) -> list[float]:
    """Return the seconds of the first call, and of one after an edit."""
    study = STUDIES[name]
    simulate = jp.simulate  # its imports are not timed

    def run(edit: float) -> None:
        simulate(study.design, [study.estimator(edit)], GRID, reps, workers=1, backend=backend).summary()

    return [cpu_seconds(functools.partial(run, edit)) for edit in (1.5, 2.5)]


def time_the_fits(backend: Any) -> list[float]:
    warnings.simplefilter("ignore")
    fit = functools.partial(jp.fit, data=jp.example("empluk"), unit="firm", time="year", backend=backend)
    fit("output ~ capital + log_wage", estimator="pooled")  # for its imports
    return [cpu_seconds(functools.partial(fit, formula, **options)) for formula, options in FITS.values()]


def in_a_new_process(function: Callable[..., list[float]], *arguments: Any) -> list[float]:
    code = f"from benchmarks.first_table import *; print(*{function.__name__}(*{arguments!r}))"
    return list(map(float, output_of(sys.executable, "-c", code, one_core=True, OPENBLAS_NUM_THREADS="1").split()))


def main(counts: list[int]) -> None:
    pin_to_one_core()
    print(machine(), end="\n\n")
    rows = []
    for (name, study), reps in itertools.product(STUDIES.items(), counts):
        timed = min(reps, MOST_TIMED_IN_A_LOOP)
        loop = cpu_seconds(functools.partial(study.loop, timed)) * reps / timed
        auto, numpy, xla = (in_a_new_process(time_a_study, name, reps, backend) for backend in BACKENDS)
        rows.append([name, reps, loop, *auto, numpy[0], xla[0]])
    header = ["study", "replications", "NumPy loop", "first call", "after an edit", "backend=numpy", "backend=xla"]
    show("Seconds to a table of six shapes", header, rows)
    times = (in_a_new_process(time_the_fits, backend) for backend in ("auto", "xla"))
    rows = [list(row) for row in zip(FITS, *times, strict=True)]
    show("Seconds to a first fit of 1,031 rows", ["fit", "default", "backend=xla"], rows)


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [1000, 50_000])
