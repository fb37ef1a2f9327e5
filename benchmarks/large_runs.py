"""A million replications: time, peak memory and the cost of storing; and float32's error against float64."""

import sys
import tempfile
import warnings
from functools import partial

import numpy as np

import jaxpanel as jp
from benchmarks.cases import CASES
from benchmarks.timing import compile_everything, machine, output_of, peak_memory, seconds, show

STUDY = partial(jp.simulate, "pesaran-yang", ["fe", "mg", "tmg"], {"n": 1000, "T": 2})


def measure(reps: int, stored: bool) -> None:
    """Prints the warm seconds, and the process's peak in MB once it has also summarised the study."""
    with tempfile.TemporaryDirectory() as scratch:
        STUDY(100, out=f"{scratch}/warm-up" if stored else None)
        studies = []
        elapsed = seconds(lambda: studies.append(STUDY(reps, out=f"{scratch}/study" if stored else None)))
        studies[0].summary()
    print(elapsed, peak_memory() / 1e6)


def scale() -> None:
    kinds = [(10**5, False), (10**6, False), (10**6, True)]
    code = "from benchmarks.large_runs import measure; measure({}, {})"
    rounds = np.array(
        [[output_of(sys.executable, "-c", code.format(*kind)).split() for kind in kinds] for _ in range(3)], float
    )
    times, peaks = rounds[..., 0].min(0), rounds[..., 1].max(0)
    rows = [
        [reps, "folder" if stored else "memory", time, time / times[1], peak]
        for (reps, stored), time, peak in zip(kinds, times, peaks, strict=True)
    ]
    show(
        "FE, MG and TMG at n=1000, T=2 (best of three)",
        ["replications", "kept in", "seconds", "ratio", "peak MB"],
        rows,
    )


def precision() -> None:
    rows = []
    for case in (CASES[j] for j in (0, 3, 4, 6, 8, 9)):
        runs = [
            partial(jp.simulate, case.design, case.estimators, case.settings, 2000, dtype=dtype)
            for dtype in ("float64", "float32")
        ]
        double, single = (run().draws() for run in runs)
        gaps = ((single["estimate"] - double["estimate"]).abs() / double["se"]).dropna()
        failures = f"{double['failed'].mean():.2%} / {single['failed'].mean():.2%}"
        rows.append(
            [
                case.name,
                *(f"{gaps.quantile(q):.0e}" for q in (0.5, 0.99, 1)),
                failures,
                seconds(runs[0], 2) / seconds(runs[1], 2),
            ]
        )
    show(
        "float32 less float64, in standard errors of the estimate",
        ["study", "median", "99%", "largest", "failed, 64 / 32", "speed-up"],
        rows,
    )


if __name__ == "__main__":
    compile_everything()
    warnings.simplefilter("ignore")
    print(machine(), end="\n\n")
    scale()
    precision()
