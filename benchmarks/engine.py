"""Each study through `jp.simulate`, beside NumPy, Numba and the time of its random draws alone."""

import argparse
import json
import multiprocessing
import shutil
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

import jaxpanel as jp
from benchmarks.cases import CASES, double_filter_case, iv_mean_group_case
from benchmarks.own_code import draws_alone, plain_design, textbook_tmg, touch
from benchmarks.timing import compile_everything, machine, output_of, seconds, show
from jaxpanel.runtime.limits import cores

ROUNDS, SECONDS_PER_ROUND = 5, 0.3
# Too slow to matter on several cores.
ONE_CORE_ONLY = ("NumPy loop", "linearmodels", "statsmodels")
Times = dict[str, dict[str, dict[str, float]]]


def run_baseline(case: int, name: str, reps: int) -> None:
    baseline, rng = CASES[case].baselines[name], np.random.Generator(np.random.SFC64(reps))
    for done in range(0, reps, baseline.batch):
        batch = {"reps": min(baseline.batch, reps - done)} if baseline.batch > 1 else {}
        baseline.estimate(*baseline.draw(rng, **CASES[case].settings, **batch))


def run_in_pool(pool: Executor, case: int, name: str, reps: int) -> None:
    for task in [pool.submit(run_baseline, case, name, reps // cores()) for _ in range(cores())]:
        task.result()


def contenders(index: int, pool: Executor | None) -> dict[str, Callable[[int], Any]]:
    case = CASES[index]
    runs = {
        "engine": partial(jp.simulate, case.design, case.estimators, case.settings),
        "limit": partial(jp.simulate, draws_alone, [touch], case.draws),
    }
    if "NumPy loop" in case.baselines and pool is None:
        runs["plain"] = partial(jp.simulate, plain_design, case.estimators, case.settings)
    if textbook_tmg in case.estimators and pool is None:
        runs["built-in"] = partial(jp.simulate, case.design, ["tmg"], case.settings)
        runs["vmap"] = partial(jp.simulate, case.design, {"own": partial(textbook_tmg, mapper=jax.vmap)}, case.settings)
    for name in case.baselines:
        if pool is None or name not in ONE_CORE_ONLY:
            runs[name] = partial(run_baseline, index, name) if pool is None else partial(run_in_pool, pool, index, name)
    return runs


def measure(pooled: bool, only: str) -> Times:
    """Seconds to the first results (cold) and per replication (warm). The contenders take turns."""
    warnings.simplefilter("ignore")
    pool = ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) if pooled else None
    times: Times = {}
    for index, case in enumerate(CASES):
        if only not in case.name:
            continue
        runs = contenders(index, pool)
        cold = {name: seconds(partial(run, cores())) for name, run in runs.items()}
        # A call has a cost of its own, tracing above all, which is taken out.
        fixed, reps = {name: seconds(partial(run, cores()), 3) for name, run in runs.items()}, {}
        for name, run in runs.items():
            # Long beside that cost, so that its noise does not decide the difference. One slow call must not end this.
            reps[name], least = 2 * cores(), max(SECONDS_PER_ROUND / 1.5, 2 * fixed[name] * (name == "engine"))
            while (spent := seconds(partial(run, reps[name])) - fixed[name]) < least or (
                spent := seconds(partial(run, reps[name])) - fixed[name]
            ) < least:
                reps[name] *= 8 if spent < least / 10 else 2
        rounds = [{name: seconds(partial(run, reps[name])) for name, run in runs.items()} for _ in range(ROUNDS)]
        warm = {name: (min(each[name] for each in rounds) - fixed[name]) / (reps[name] - cores()) for name in runs}
        times[case.name] = {name: {"cold": cold[name], "warm": warm[name]} for name in runs}
        if "plain" in runs and case.settings["regressors"] == 1 and shutil.which("Rscript"):
            script = Path(__file__).parent / "baselines/plm_loop.R"
            if (
                output_of("Rscript", "-e", 'cat(requireNamespace("plm", quietly = TRUE))') == "TRUE"
                and case.settings["T"] == 4
            ):
                times[case.name]["plm"] = {
                    "warm": float(output_of("Rscript", script, case.settings["n"], case.settings["T"], 2))
                }
        print(f"timed {case.name}", file=sys.stderr)
    return times


def report(one: Times, every: Times) -> None:
    def warm(times: Times, case: str, name: str, over: str | None = None) -> float | None:
        return (
            times[case][name]["warm"] / (times[case][over]["warm"] if over else 1e-6) if name in times[case] else None
        )

    for title, times in (("one core", one), (f"{cores()} cores", every)):
        rows = [
            [
                case,
                *(warm(times, case, name) for name in ("engine", "limit", "NumPy", "Numba")),
                *(warm(times, case, name, "engine") for name in ("NumPy", "Numba")),
            ]
            for case in times
        ]
        rows.append(["geometric mean", None, None, None, None, *(gmean([row[j] for row in rows]) for j in (5, 6))])
        show(
            f"Warm, {title}: microseconds per replication",
            ["study", "engine", "draws alone", "NumPy", "Numba", "NumPy / engine", "Numba / engine"],
            rows,
        )
    rows = [
        [
            case,
            *(one[case][name]["cold"] for name in ("engine", "NumPy", "Numba")),
            one[case]["engine"]["warm"] / every[case]["engine"]["warm"],
        ]
        for case in one
    ]
    show(
        "Cold, one core: seconds to the first result; and the engine's gain from all cores",
        ["study", "engine", "NumPy", "Numba", "gain"],
        rows,
    )
    others = ["plain", "built-in", "vmap", "NumPy loop", "linearmodels", "plm", "SciPy", "statsmodels"]
    rows = [[case, *(warm(one, case, name, "engine") for name in others)] for case in one if one[case].keys() & others]
    show("Warm, one core: time as a multiple of the engine's", ["study", *others], rows)


def compile_growth() -> None:
    rows = []
    for make in (double_filter_case, iv_mean_group_case):
        # Other sizes of n, so that nothing is already compiled.
        times = [
            min(
                seconds(partial(jp.simulate, case.design, case.estimators, case.settings, 1))
                for case in (make(T, 198), make(T, 202))
            )
            for T in (25, 100)
        ]
        rows.append([make(25).design, *times, times[1] / times[0]])
    show("Seconds to trace and compile", ["design", "T=25", "T=100", "ratio"], rows)


def plot(times: Times, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.42 * len(times) + 1.3), layout="constrained")
    ax = figure.subplots()
    for offset, (name, label, colour) in enumerate(
        (("engine", "jaxpanel", "tab:blue"), ("Numba", "Numba", "tab:orange"))
    ):
        speeds = [case["NumPy"]["warm"] / case[name]["warm"] for case in times.values()]
        ax.bar_label(
            ax.barh(np.arange(len(times)) + 0.4 * offset - 0.2, speeds, 0.38, color=colour, label=label),
            fmt="%.1f",
            padding=2,
            fontsize=8,
        )
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(range(len(times)), list(times))
    ax.invert_yaxis()
    ax.margins(x=0.08, y=0.01)
    ax.set_xlabel("speed as a multiple of vectorised NumPy (warm, one core)")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="time only the studies whose name holds this")
    parser.add_argument("--plot", type=Path, default=Path("benchmark.png"))
    parser.add_argument("--measure", choices=["one", "all"], help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        print(json.dumps(measure(given.measure == "all", given.only)))
        return
    print(machine(), end="\n\n")
    command = (sys.executable, "-m", "benchmarks.engine", *sys.argv[1:], "--measure")
    one, every = (json.loads(output_of(*command, which, one_core=which == "one")) for which in ("one", "all"))
    report(one, every)
    plot(one, given.plot)
    if not given.only:
        compile_growth()


if __name__ == "__main__":
    compile_everything()
    main()
