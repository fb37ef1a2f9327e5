"""Timing, pinning and reporting, shared by the benchmarks."""

import os
import platform
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxpanel.report.table import Table


def seconds(function: Callable[[], Any], rounds: int = 1) -> float:
    """The best of some rounds."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def pin_to_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def compile_everything() -> None:
    """For a benchmark of warm programs: small work is compiled too, here and in the processes that this one starts."""
    os.environ["JAXPANEL_BACKEND"] = "xla"


def output_of(*command: Any, one_core: bool = False, **environment: str) -> str:
    """Run a command to its end, pinned to one core if asked and if the system allows."""
    pin = ["taskset", "-c", min(os.sched_getaffinity(0))] if one_core and shutil.which("taskset") else []
    arguments = [str(part) for part in (*pin, *command)]
    return subprocess.run(arguments, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | environment).stdout


def traced(design: Any, estimators: Any, settings: dict[str, Any], dtype: str = "float64") -> tuple[Any, Any]:
    """The replication that `simulate` would run in this one cell, and the values of its traced settings."""
    from jaxpanel.montecarlo.plan import cells, grid
    from jaxpanel.montecarlo.programs import experiment
    from jaxpanel.runtime import specs

    design = specs.resolve_design(design, {})
    expanded = grid.expand(design, settings)
    study = experiment.new_experiment(design, expanded.traced, 0, "fast", dtype)
    cell = cells.new_cell(expanded.cells[0], specs.resolve_estimators(estimators, {}))
    return experiment.Traces(study).of(cell), study.values(expanded.cells)


def peak_memory() -> int:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage's, this peak does not start at the parent's
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def machine() -> str:
    import jax

    from jaxpanel.runtime.limits import cores

    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    width = " with AVX-512" if "avx512f" in info else " with AVX2 (256 bits)" * ("avx2" in info)
    processor = (name[1] if name else platform.processor()) + width
    return f"{processor}, {cores()} cores; jax {jax.__version__} on {jax.devices()[0].device_kind}"


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def text(value: Any) -> str:
        return (
            ""
            if value is None
            else value
            if isinstance(value, str)
            else f"{value:,.0f}"
            if abs(value) >= 100 or isinstance(value, int)
            else f"{value:.3g}"
        )

    print(
        Table([header], [[text(value) for value in row] for row in rows], title=title).to_markdown(),
        end="\n\n",
        flush=True,
    )
