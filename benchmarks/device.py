"""The engine on JAX's default device, such as a GPU, beside the same machine's CPU."""

import json
import sys
import warnings
from functools import partial

import jaxpanel as jp
from benchmarks.cases import CASES
from benchmarks.timing import machine, output_of, seconds, show


def measure(dtype: str) -> None:
    warnings.simplefilter("ignore")
    times = []
    for case in CASES:
        run, reps = partial(jp.simulate, case.design, case.estimators, case.settings, dtype=dtype), 2048
        while (elapsed := seconds(partial(run, reps), 2)) < 0.5:
            reps *= 4
        times.append(1e6 * elapsed / reps)
    print(json.dumps([machine(), times]))


if __name__ == "__main__":
    runs = (("float64", {"JAX_PLATFORMS": "cpu"}), ("float64", {}), ("float32", {}))
    code = "from benchmarks.device import measure; measure({!r})"
    (_, cpu), (device, double), (_, single) = (
        json.loads(output_of(sys.executable, "-c", code.format(dtype), **place)) for dtype, place in runs
    )
    rows = [[case.name, a, b, c, a / b] for case, a, b, c in zip(CASES, cpu, double, single, strict=True)]
    show(f"Microseconds per replication. {device}", ["study", "CPU", "device", "device, float32", "CPU / device"], rows)
