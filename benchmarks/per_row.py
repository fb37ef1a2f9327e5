"""Every estimator's time per row in a study, on one core: short and long, balanced and not, few and many regressors."""

import argparse
import itertools
import sys
import warnings
from functools import partial
from typing import Any

import jax

import jaxpanel as jp
from benchmarks.own_code import any_panel, touch
from benchmarks.timing import machine, pin_to_one_core, seconds, show, traced
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.montecarlo.plan.keys import seed_words
from jaxpanel.montecarlo.programs.xla_program import Program
from jaxpanel.runtime.backends import sizing

SHAPES = [
    {"n": n, "T": T, "gaps": gaps, "k": k}
    for (n, T), gaps, k in itertools.product(((1000, 10), (200, 60)), (False, True), (1, 5))
]
# Each two choices meet in every combination.
HALF = [SHAPES[j] for j in (0, 3, 5, 6)]
# Options that take another route, and those without which a long panel has too many instruments.
OPTIONS = {
    **{name: ["", ":time_effects=true"] for name in ("pooled", "re", "fd", "fe", "tmg", "iv-b")},
    "arellano-bond": [":lags=2:steps=2", ":collapse=true:time_effects=true"],
    "blundell-bond": [":collapse=true:steps=1"],
    "ivmg": ["", ":average=true"],
}
# What a family needs beside x, by the folder that holds it.
NEEDS = {"dynamic": {"lagged": True}, "invariant": {"invariant": True}}


def microseconds(design: Any, estimator: Any, settings: dict[str, Any]) -> float:
    """Of the compiled program alone, which spares a trace for every timing."""
    device, (replication, values) = jax.devices()[0], traced(design, [estimator], settings)
    hardware = sizing.hardware_of(device)
    shape = sizing.choose_shape(replication.data_size, 1, replication.traits, hardware, 10**6)
    run, reps = partial(Program(replication, shape, hardware).run, device, seed_words(0), values, 0), shape.batch
    run(reps)
    while seconds(partial(run, reps)) < 0.02:
        reps *= 2
    return 1e6 * seconds(partial(run, reps), 5) / reps


def per_row(estimator: Any, settings: dict[str, Any]) -> float | None:
    """Nanoseconds, drawing included. None if the estimator refuses this shape."""
    try:
        return 1e3 * microseconds(any_panel, estimator, settings) / (settings["n"] * settings["T"])
    except jp.InputError:
        return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(REGISTRY), help="estimators; by default, all")
    parser.add_argument("--full", action="store_true", help="all eight shapes, in place of four")
    given = parser.parse_args()
    print(machine(), end="\n\n")
    pin_to_one_core()
    warnings.simplefilter("ignore")
    shapes, cohorts = SHAPES if given.full else HALF, []
    rows = [["the draws alone", *(per_row(touch, shape) for shape in shapes)]]
    for name in given.names:
        family = REGISTRY[name].__module__.split(".")[2]
        if family == "pseudo":
            cohorts.append([name, microseconds("juodis", name, {})])
            continue
        needs = NEEDS.get(family, {}) | ({"k": 0} if name == "bcfe" else {})
        for option in OPTIONS.get(name, [""]):
            rows.append([name + option, *(per_row(name + option, shape | needs) for shape in shapes)])
            print("timed", *rows[-1], file=sys.stderr)
    header = [f"{s['n']} x {s['T']}, k={s['k']}" + ", gaps" * s["gaps"] for s in shapes]
    show("Nanoseconds per row", ["estimator", *header], rows)
    if cohorts:
        show("Microseconds per replication of 10 cohorts by 5 periods", ["estimator", "time"], cohorts)


if __name__ == "__main__":
    main()
