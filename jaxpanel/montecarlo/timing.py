"""`jp.benchmark`: each estimator's time on its own, and how far its estimates are from the first one's."""

import functools
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, check_choice, check_count, listing
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.cells import Cell, label_cells
from jaxpanel.montecarlo.plan.grid import Grid, expand
from jaxpanel.montecarlo.plan.outputs import Draws, unpack
from jaxpanel.montecarlo.programs.experiment import Experiment, PrecisionSpec, Traces, new_experiment
from jaxpanel.montecarlo.programs.host_program import HostProgram
from jaxpanel.montecarlo.programs.numpy_program import numpy_program
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.montecarlo.programs.xla_program import Computed, Program
from jaxpanel.runtime.backends import sizing
from jaxpanel.runtime.backends.choice import Backend, NamedBackend, using
from jaxpanel.runtime.calls.host import host, is_host
from jaxpanel.runtime.specs import (
    DesignSpec,
    Estimator,
    EstimatorSpecs,
    Files,
    resolve_design,
    resolve_estimators,
)

_ROUNDS = 3
_SECONDS_PER_ROUND = 0.15
_COLUMNS = ("cold", "seconds", "drawing", "relative", "gap", "se_gap")


class _Timed(NamedTuple):
    """Seconds to the first result; per replication; and per replication inside estimators under `jp.host`."""

    cold: float
    warm: float
    in_python: float
    draws: list[Draws]


def benchmark(
    design: DesignSpec,
    estimators: EstimatorSpecs,
    grid: Grid = None,
    reps: int = 200,
    seed: int = 0,
    *,
    static: Iterable[str] = (),
    dtype: PrecisionSpec = "float64",
    backend: NamedBackend = "xla",
) -> pd.DataFrame:
    """Time each estimator alone, in this process and on one device, and compare it with the first on the same draws.

    The arguments are `simulate`'s, but `backend` must name one. The estimates of `reps` replications are compared.
    There is a row for each cell and estimator, with these columns:

    - `cold`: seconds to the first result, with tracing and compiling.
    - `seconds`: per replication from then on, the best of three rounds. Of that, `drawing` is the design's alone.
    - `relative`: `seconds` as a multiple of the first estimator's.
    - `gap`, `se_gap`: the largest absolute differences from its estimates and standard errors, where neither failed.
    - `failed`: how many replications did.
    """
    files: Files = {}
    function = resolve_design(design, files)
    settings = expand(function, grid, static)
    resolved = resolve_estimators(estimators, files)
    check_count("reps", reps)
    check_choice("backend", backend, get_args(NamedBackend))
    clashes = set(settings.columns) & set(_COLUMNS)
    if clashes:
        raise InputError(f"A benchmark has a column called {listing(clashes)}. Give that setting another name.")
    experiment = new_experiment(function, settings.traced, seed, "fast", dtype)
    rows = []
    for cell in label_cells(settings.cells, resolved, lambda cell: Traces(experiment).of(cell).identity):
        labels = [cell.labels.get(name) for name in settings.columns]
        rows += [(*labels, *row) for row in _rows_of(experiment, cell, reps, backend)]
    return pd.DataFrame(rows, columns=[*settings.columns, "estimator", *_COLUMNS, "failed"])


def _rows_of(experiment: Experiment, cell: Cell, reps: int, backend: Backend) -> Iterator[tuple[Any, ...]]:
    """Yield each output's label, its `_COLUMNS` and its count of failures."""
    only_drawing = Estimator("drawing", host(_nothing) if is_host(experiment.design) else _touch)
    drawing = _timed(experiment, cell, only_drawing, 1, backend).warm
    timings = []
    for estimator in cell.estimators:
        timed = _timed(experiment, cell, estimator, reps, backend)
        if is_host(estimator.function):
            # What it costs to hand the data to Python is the engine's doing, not the estimator's.
            timed = timed._replace(warm=drawing + timed.in_python)
        timings.append(timed)
    first = timings[0]
    for timed in timings:
        times = (timed.cold, timed.warm, min(drawing, timed.warm), timed.warm / first.warm)
        for draws in timed.draws:
            yield draws.output.label, *times, *_gaps(draws, first.draws[0]), int(draws.failed.sum())


def _nothing(data: Any) -> Estimate:
    return Estimate(np.zeros(0), names=[])


def _touch(data: Any) -> Estimate:
    """Reads every number, so that none is left undrawn."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    return Estimate(jnp.zeros(0), names=[], stats={"sum": sum(array.sum() for array in arrays)})


def _timed(experiment: Experiment, cell: Cell, estimator: Estimator, reps: int, backend: Backend) -> _Timed:
    device = jax.local_devices()[0]
    began = time.perf_counter()
    hardware = sizing.hardware_of(device)
    replication = Traces(experiment).of(replace(cell, estimators=(estimator,), whole=False))
    shape = sizing.choose_shape(replication.data_size, 1, replication.traits, hardware, 10**6)
    arguments = device, keys.seed_words(experiment.seed), experiment.values([cell.settings]), 0
    while True:
        with using(backend):
            program = _new_program(replication, shape, hardware)
        run = functools.partial(program.run, *arguments)
        try:
            run(1)
            break
        except sizing.DoesNotFit as refusal:
            (shape,) = refusal.args
    cold = time.perf_counter() - began
    results = run(reps)
    warm, in_python = _best_seconds(run, program.shape.batch)
    return _Timed(cold, warm, in_python, unpack(results.outputs, results.values[0]))


def _best_seconds(run: Callable[[int], Computed], batch: int) -> tuple[float, float]:
    """Return the least seconds per replication over a few rounds: in all, and inside estimators under `jp.host`."""

    def one_round(count: int) -> tuple[float, float]:
        started = time.perf_counter()
        computed = run(count)
        return time.perf_counter() - started, computed.in_python

    count = batch
    elapsed, _ = one_round(count)
    while elapsed < _SECONDS_PER_ROUND:
        count *= 8 if elapsed < _SECONDS_PER_ROUND / 8 else 2
        elapsed, _ = one_round(count)
    in_all, in_python = np.min([one_round(count) for _ in range(_ROUNDS)], axis=0)
    return in_all / count, in_python / count


def _new_program(replication: Replication, shape: sizing.Shape, hardware: sizing.Hardware) -> Any:
    if replication.hosted is not None:
        return HostProgram(replication, hardware, lapack_is_safe=False, work=(1, 1))
    return numpy_program(replication, 1, 1) or Program(replication, shape, hardware).unshared()


def _gaps(draws: Draws, first: Draws) -> tuple[float, float]:
    """Return the largest differences in estimates and in standard errors; NaN if the two share no parameter."""
    neither_failed = ~(draws.failed | first.failed)
    our_names = draws.output.parameters
    their_names = first.output.parameters
    our_rows = [j for j, name in enumerate(our_names) if name in their_names]
    their_rows = [their_names.index(our_names[j]) for j in our_rows]

    def largest_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
        gaps = np.abs(ours[our_rows] - theirs[their_rows])[:, neither_failed]
        return float(gaps.max()) if gaps.size else np.nan

    return largest_gap(draws.estimate, first.estimate), largest_gap(draws.se, first.se)
