"""What a user waits for: CPU seconds from a call to its summary, on one core and with nothing on disk.

Each study has twelve shapes. Every time comes from a new process, whose imports are not timed.
"""

import argparse
import functools
import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxpanel as jp
from benchmarks import own_code
from benchmarks.small_studies import STUDIES
from benchmarks.timing import machine, output_of, peak_memory, show

GRID = {"n": [50, 100, 200, 500], "T": [5, 10, 20]}
HEADLINE = "A user's TMG"
REGRESSORS = 2
COUNTS = (100, 1000, 10_000, 100_000, 1_000_000)
# Beyond these numbers of replications, a contender's time is extrapolated.
MOST_TIMED = {"NumPy loop": 1000, "Numba loop": 1000, "numpy": 10_000, "xla": 100_000, "auto": 1_000_000}
FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "FE": ("log_emp ~ log_wage", {}),
    "two-way FE": ("log_emp ~ log_wage", {"time_effects": True}),
    "TMG": ("log_emp ~ log_wage", {"estimator": "tmg"}),
    "system GMM": ("log_emp ~ lag(log_emp) + log_wage", {"estimator": "blundell-bond"}),
}


class Waited(NamedTuple):
    """Seconds for the first call and for one after an edit; and the most MB that the process held."""

    first: float
    edited: float
    megabytes: float


def cpu_seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def time_the_engine(name: str, reps: int, backend: Any, edit: bool) -> Waited:
    if name == HEADLINE:
        design, estimator, grid = own_code.random_slopes, own_code.textbook_tmg, {**GRID, "regressors": REGRESSORS}
    else:
        design, estimator, grid = STUDIES[name].design, STUDIES[name].estimator, GRID
    simulate = jp.simulate

    def run(scale: float) -> None:
        def mine(data: Any) -> jp.Estimate:
            result = estimator(data)
            return replace(result, cov=scale * result.cov)

        simulate(design, [mine], grid, reps, workers=1, backend=backend).summary()

    first = cpu_seconds(functools.partial(run, 1.5))
    edited = cpu_seconds(functools.partial(run, 2.5)) if edit else np.nan
    return Waited(first, edited, peak_memory() / 1e6)


def time_a_loop(name: str, reps: int, library: str) -> float:
    """The headline's loops are the tuned ones of `baselines`. Numba compiles in the first replication."""
    from benchmarks.baselines import random_slopes

    def headline(rng: Any, n: int, T: int) -> None:
        data = getattr(random_slopes, f"draw_{library}")(rng, n, T, REGRESSORS)
        getattr(random_slopes, f"estimate_{library}")(*data)

    replicate = headline if name == HEADLINE else STUDIES[name].in_numpy
    rng = np.random.Generator(np.random.SFC64(0))
    shapes = itertools.product(*GRID.values())
    return cpu_seconds(lambda: [replicate(rng, n, T) for n, T in shapes for _ in range(reps)])


def time_the_fits(backend: Any) -> list[float]:
    warnings.simplefilter("ignore")
    fit = functools.partial(jp.fit, data=jp.example("empluk"), unit="firm", time="year", backend=backend)
    fit("output ~ capital + log_wage", estimator="pooled")  # for its imports
    return [cpu_seconds(functools.partial(fit, formula, **options)) for formula, options in FITS.values()]


@functools.cache
def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    code = f"from benchmarks.first_table import *; print(json.dumps({function.__name__}(*{arguments!r})))"
    return json.loads(output_of(sys.executable, "-c", code, one_core=True, OPENBLAS_NUM_THREADS="1"))


def first_seconds(name: str, contender: str, reps: int) -> float:
    """The contender is a loop, or a back end."""
    most = MOST_TIMED[contender]
    if reps > most:
        few, many = (first_seconds(name, contender, count) for count in (most // 10, most))
        if contender == "Numba loop":
            # Its compiling varies by more than its first replications take.
            return many + (reps - most) * in_a_new_process(time_numba_warm, most) / most
        return many + (many - few) * (reps - most) / (most - most // 10)
    if contender.endswith("loop"):
        return in_a_new_process(time_a_loop, name, reps, contender.split()[0].lower())
    return in_a_new_process(time_the_engine, name, reps, contender, False)[0]


def time_numba_warm(reps: int) -> float:
    time_a_loop(HEADLINE, 1, "numba")
    return time_a_loop(HEADLINE, reps, "numba")


def plot(counts: list[int], times: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for contender, label in (("auto", "jaxpanel"), ("Numba loop", "Numba loop"), ("NumPy loop", "NumPy loop")):
        ax.loglog(counts, times[contender], "o-", label=label)
    ax.set_xticks(counts, [f"{count:,}" for count in counts])
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.set_xlabel("replications of each of twelve shapes")
    ax.set_ylabel("seconds to the table (cold, one core)")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def headline(most: int, path: Path) -> None:
    counts = [count for count in COUNTS if count <= most]
    times = {contender: [first_seconds(HEADLINE, contender, reps) for reps in counts] for contender in MOST_TIMED}
    rows = [list(row) for row in zip(counts, *times.values(), strict=True)]
    show(f"{HEADLINE}: seconds to the table", ["replications", *times], rows)
    plot(counts, times, path)


def other_studies() -> None:
    rows = []
    for name, reps in itertools.product(STUDIES, (1000, 20_000)):
        waited = Waited(*in_a_new_process(time_the_engine, name, reps, "auto", True))
        rows.append([name, reps, first_seconds(name, "NumPy loop", reps), *waited])
    header = ["study", "replications", "NumPy loop", "first call", "after an edit", "peak MB"]
    show("Other studies: seconds to the table", header, rows)


def fits() -> None:
    times = (in_a_new_process(time_the_fits, backend) for backend in ("auto", "xla"))
    rows = [list(row) for row in zip(FITS, *times, strict=True)]
    show("Seconds to a first fit of 1,031 rows", ["fit", "default", "backend=xla"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["headline", "studies", "fits"])
    parser.add_argument("--most", type=int, default=COUNTS[-1], help="the headline's most replications")
    parser.add_argument("--plot", type=Path, default=Path("first_table.png"))
    given = parser.parse_args()
    print(machine(), end="\n\n")
    parts = {"headline": functools.partial(headline, given.most, given.plot), "studies": other_studies, "fits": fits}
    for name, part in parts.items():
        if given.only in (None, name):
            part()


if __name__ == "__main__":
    main()
