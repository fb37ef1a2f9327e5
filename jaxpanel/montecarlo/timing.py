"""`jp.benchmark`: each estimator's time on its own, and how far its estimates are from the first one's."""

import functools
import time
from collections.abc import Iterable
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

_ROUNDS, _SECONDS_PER_ROUND = 3, 0.15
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
    settings, resolved = expand(function, grid, static), resolve_estimators(estimators, files)
    check_count("reps", reps)
    check_choice("backend", backend, get_args(NamedBackend))
    if clashes := set(settings.columns) & set(_COLUMNS):
        raise InputError(f"A benchmark has a column called {listing(clashes)}. Give that setting another name.")
    experiment, rows = new_experiment(function, settings.traced, seed, "fast", dtype), []
    nothing = Estimator("drawing", host(_nothing) if is_host(function) else _touch)
    for cell in label_cells(settings.cells, resolved, lambda cell: Traces(experiment).of(cell).identity):
        drawing, first = _timed(experiment, cell, nothing, 1, backend).warm, None
        for estimator in resolved:
            timed = _timed(experiment, cell, estimator, reps, backend)
            # What it costs to hand the data to Python is the engine's doing, not the estimator's.
            seconds = drawing + timed.in_python if is_host(estimator.function) else timed.warm
            first = first or (seconds, timed.draws[0])
            for draws in timed.draws:
                times = timed.cold, seconds, min(drawing, seconds), seconds / first[0]
                head = *map(cell.labels.get, settings.columns), draws.output.label
                rows.append((*head, *times, *_gaps(draws, first[1]), int(draws.failed.sum())))
    return pd.DataFrame(rows, columns=[*settings.columns, "estimator", *_COLUMNS, "failed"])


def _nothing(data: Any) -> Estimate:
    return Estimate(np.zeros(0), names=[])


def _touch(data: Any) -> Estimate:
    """Reads every number, so that none is left undrawn."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    return Estimate(jnp.zeros(0), names=[], stats={"sum": sum(array.sum() for array in arrays)})


def _timed(experiment: Experiment, cell: Cell, estimator: Estimator, reps: int, backend: Backend) -> _Timed:
    device, began = jax.local_devices()[0], time.perf_counter()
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
    cold, results = time.perf_counter() - began, run(reps)

    def round_of(count: int) -> tuple[float, Computed]:
        started = time.perf_counter()
        computed = run(count)
        return time.perf_counter() - started, computed

    count = program.shape.batch
    while (elapsed := round_of(count)[0]) < _SECONDS_PER_ROUND:
        count *= 8 if elapsed < _SECONDS_PER_ROUND / 8 else 2
    warm, in_python = np.min([(s, own.in_python) for s, own in map(round_of, [count] * _ROUNDS)], 0) / count
    return _Timed(cold, warm, in_python, unpack(results.outputs, results.values[0]))


def _new_program(replication: Replication, shape: sizing.Shape, hardware: sizing.Hardware) -> Any:
    if replication.hosted is not None:
        return HostProgram(replication, hardware, lapack_is_safe=False, work=(1, 1))
    return numpy_program(replication, 1, 1) or Program(replication, shape, hardware).unshared()


def _gaps(draws: Draws, first: Draws) -> list[float]:
    """NaN if the two share no parameter."""
    both, names = ~(draws.failed | first.failed), first.output.parameters
    ours = [j for j, name in enumerate(draws.output.parameters) if name in names]
    theirs = [names.index(draws.output.parameters[j]) for j in ours]
    gaps = [np.abs(a[ours] - b[theirs])[:, both] for a, b in ((draws.estimate, first.estimate), (draws.se, first.se))]
    return [float(own.max()) if own.size else np.nan for own in gaps]
