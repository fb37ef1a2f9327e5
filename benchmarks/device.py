"""Checks every estimator on JAX's default device against the CPU, and times the studies there.

Beside it are one core, all cores and NumPy on one core. It fails if an estimator disagrees.
"""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax

import jaxpanel as jp
from benchmarks.agreement import TOLERANCE, agreements
from benchmarks.cases import CASES
from benchmarks.engine import run_baseline
from benchmarks.timing import compile_everything, machine, output_of, seconds, show
from jaxpanel.runtime.limits import cores

_LEAST_SECONDS = 0.4


def microseconds(run: Callable[[int], Any], few: int) -> float:
    """Per replication, from the difference between two numbers of them, so that a call's own cost drops out."""
    fixed = seconds(partial(run, few), rounds=2)
    many = 2 * few
    while (extra := seconds(partial(run, many)) - fixed) < _LEAST_SECONDS:
        many *= 4 if extra < _LEAST_SECONDS / 4 else 2
    extra = min(extra, seconds(partial(run, many)) - fixed)
    return 1e6 * extra / (many - few)


def engine_times(dtype: str) -> list[float]:
    runs = [partial(jp.simulate, case.design, case.estimators, case.settings, dtype=dtype) for case in CASES]
    # A GPU's batch grows with the replications up to this many, and each size is compiled.
    reps = 256 if jax.default_backend() == "cpu" else 2**14 * jax.local_device_count()
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(lambda run: run(reps), runs))
    return [microseconds(run, reps) for run in runs]


def numpy_times() -> list[float]:
    return [
        microseconds(partial(run_baseline, j, "NumPy"), 8 * case.baselines["NumPy"].batch)
        for j, case in enumerate(CASES)
    ]


def check() -> list[str]:
    """Print the agreement, and return the estimators that lack it."""
    found = agreements(jax.local_devices()[0])
    rows = [[each.estimator, f"{each.gap:.0e}", "yes" if each.same_flags else "NO"] for each in found]
    show("Beside the CPU, on the same data", ["estimator", "largest relative gap", "fails alike"], rows)
    return [each.estimator for each in found if not (each.gap <= TOLERANCE and each.same_flags)]


def compare_speed(dtype: str) -> None:
    def on_cpu(what: str, one_core: bool) -> list[float]:
        command = sys.executable, "-m", "benchmarks.device", "--dtype", dtype, "--measure", what
        return json.loads(output_of(*command, one_core=one_core, JAX_PLATFORMS="cpu"))

    times = zip(
        engine_times(dtype), on_cpu("engine", True), on_cpu("engine", False), on_cpu("numpy", True), strict=True
    )
    rows = [
        [case.name, own, *(other / own for other in others)] for case, (own, *others) in zip(CASES, times, strict=True)
    ]
    header = ["study", "device, µs", "one core", f"{cores()} cores", "NumPy"]
    show(f"A replication in {dtype}, and the others' times as multiples of the device's", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"], help="of the timed studies")
    parser.add_argument("--only", choices=["agreement", "speed"])
    parser.add_argument("--measure", choices=["engine", "numpy"], help=argparse.SUPPRESS)
    given, started = parser.parse_args(), time.perf_counter()
    warnings.simplefilter("ignore")
    if given.measure:
        print(json.dumps(engine_times(given.dtype) if given.measure == "engine" else numpy_times()))
        return
    print(machine(), end="\n\n")
    if jax.default_backend() == "cpu":
        print("JAX found no GPU. The check runs a GPU's routes on the CPU, and the times are the CPU's.", end="\n\n")
    wrong = [] if given.only == "speed" else check()
    if given.only != "agreement":
        compare_speed(given.dtype)
    print(f"That took {time.perf_counter() - started:.0f} s.")
    sys.exit(f"These differ from the CPU by more than {TOLERANCE:g}: {', '.join(wrong)}" if wrong else None)


if __name__ == "__main__":
    compile_everything()
    main()
