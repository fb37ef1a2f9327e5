"""The entry points of the engine: run a study, or open a stored one."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxpanel import random
from jaxpanel.designs import DESIGNS
from jaxpanel.errors import InputError, check_count, counted, listing, warn
from jaxpanel.montecarlo.analysis.summaries import worst_bias_error
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.cells import Cell, describe, label_cells, labels_key, new_cell
from jaxpanel.montecarlo.plan.grid import Grid, expand
from jaxpanel.montecarlo.programs.experiment import Experiment, PrecisionSpec, Traces, new_experiment
from jaxpanel.montecarlo.progress import progress_bar
from jaxpanel.montecarlo.runner import Runner, checkpoints
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.montecarlo.store.stored import StoredCell
from jaxpanel.montecarlo.study import Provenance, Study
from jaxpanel.random.distributions import Sampler
from jaxpanel.runtime import limits
from jaxpanel.runtime.backends.choice import Backend, using
from jaxpanel.runtime.specs import (
    DesignSpec,
    EstimatorSpecs,
    Files,
    is_built_in,
    name_of,
    resolve_design,
    resolve_estimators,
)
from jaxpanel.runtime.workers.executors import Scheduler, open_workers

# The rest is for running and summarising.
_SHARE_FOR_RESULTS = 0.75


@dataclass(frozen=True)
class RunOptions:
    """How a study is run; none of it changes a replication's result. See `simulate`."""

    reps: int
    out: str | os.PathLike[str] | None = None
    target_mcse: float | None = None
    workers: int | None = None
    scheduler: Scheduler | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    backend: Backend = "auto"


def simulate(
    design: DesignSpec,
    estimators: EstimatorSpecs,
    grid: Grid = None,
    reps: int = 1000,
    seed: int = 0,
    *,
    static: Iterable[str] = (),
    sampler: Sampler = "fast",
    dtype: PrecisionSpec = "float64",
    out: str | os.PathLike[str] | None = None,
    target_mcse: float | None = None,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    backend: Backend = "auto",
) -> Study:
    """Run every estimator on `reps` draws of the design, in every cell of the grid.

    Args:
        design: A name, or a function `(key, **settings) -> (panel, truth)`. Mark one in NumPy by `jp.host`.
        estimators: Names such as "tmg:alpha=0.5" or functions of the panel, in a list or a dict by label.
        grid: Lists of values by setting, which are crossed, or a list of cells.
        reps: Replications per cell.
        seed: From 0 to 2^64 - 1. The same seed gives the same draws.
        static: Float settings to compile for, one value at a time, because they set a shape or an `if`.
        sampler: "fast", or "jax" to draw with jax.random as a cross-check.
        dtype: "float64" or "float32".
        out: A folder for the results. The same call then resumes, and computes only the replications, cells and
            estimators that are new.
        target_mcse: Stop each cell once every bias is this precise, and at `reps` at the latest.
        workers: Threads or processes, by default one per core or device; on a cluster, how many to expect.
        scheduler: A Dask Client or address, or "processes" for local worker processes.
        chunk_size: The most replications per task.
        progress: Show a bar; by default, in a terminal or notebook.
        backend: "numpy" evaluates the trace at once, and "xla" compiles it. "auto" takes whichever should end sooner.
    """
    files: Files = {}
    function = resolve_design(design, files)
    settings, resolved = expand(function, grid, static), resolve_estimators(estimators, files)
    traces = Traces(new_experiment(function, settings.traced, seed, sampler, dtype))
    cells = label_cells(settings.cells, resolved, lambda cell: traces.of(cell).identity)
    check_count("reps", reps)
    # NumPy's whole numbers cannot be written to a manifest.
    options = RunOptions(int(reps), out, target_mcse, workers, scheduler, chunk_size, progress, backend)
    return run_study(traces, settings.columns, cells, options)


def run_study(
    traces: Traces,
    columns: Sequence[str],
    cells: Sequence[Cell],
    options: RunOptions,
    any_estimators: bool = False,
) -> Study:
    """Run cells that may each have their own estimators. `any_estimators` lets a folder hold other ones too."""
    _check(options)
    experiment = traces.experiment
    with ExitStack() as stack:
        stack.enter_context(using(options.backend))
        workers = stack.enter_context(open_workers(options.workers, options.scheduler))
        runner = Runner(traces, workers, options.chunk_size, options.reps)
        # Before the folder is touched, so that a run that cannot start leaves nothing behind.
        width, store, parts = runner.check(cells), Store(), [[cell] for cell in cells]
        if options.out is None and options.target_mcse is None:
            _refuse_if_too_many(width * options.reps)
        if options.out is not None:
            from jaxpanel.montecarlo.provenance.resuming import resume
            from jaxpanel.montecarlo.store.folder import writable_folder
            from jaxpanel.montecarlo.store.manifest import describe_run

            run = describe_run(experiment, columns, cells)
            store = stack.enter_context(writable_folder(Path(options.out), run))
            parts = resume(store, runner, cells, columns, any_estimators)
            cells = [replace(cell, labels=own[0].labels) for cell, own in zip(cells, parts, strict=True)]
        every = [part for own in parts for part in own]
        missing = sum(high - low for part in every for low, high in store.gaps(part.id, options.reps))
        advance = stack.enter_context(progress_bar(missing, options.progress))

        def is_imprecise(own: Sequence[Cell], goal: int) -> bool:
            draws = (found for part in own for found in store.read(part.id, goal)[1])
            return options.target_mcse is not None and worst_bias_error(list(draws)) > options.target_mcse

        reached: dict[str, int] = {}
        active = parts
        for goal in [options.reps] if options.target_mcse is None else checkpoints(options.reps):
            wanted = {part.id: goal for own in active for part in own}
            store.record(wanted)
            runner.fill(store, every, {key: store.gaps(key, goal) for key in wanted}, advance)
            reached |= wanted
            if not (active := [own for own in active if is_imprecise(own, goal)]):
                break
    if active:
        where = listing((f"({describe(own[0].labels, columns)})" for own in active), 3)
        warn(
            f"{counted(len(active), 'cell')} did not reach the target precision in {options.reps:,} "
            f"replications: {where}."
        )
    stored = [
        StoredCell(
            cell,
            tuple(part.id for part in own),
            reached[own[0].id],
            None if experiment.recipe(cell).call else traces.of(cell).design,
            tuple(estimator.label for estimator in cell.estimators),
        )
        for cell, own in zip(cells, parts, strict=True)
    ]
    design, stream = experiment.design, (experiment.seed, experiment.sampler, experiment.dtype, random.STREAM_VERSION)
    study = Study(tuple(columns), stored, store, experiment, Provenance(name_of(design), is_built_in(design), *stream))
    _report_failures(study, columns)
    return study


def load(folder: str | os.PathLike[str]) -> Study:
    """Open the study that `simulate(..., out=folder)` stored, finished or not."""
    from jaxpanel.montecarlo.store.folder import readable_folder

    store = readable_folder(Path(folder))
    manifest = store.manifest
    cells: dict[Any, StoredCell] = {}
    missing, order = 0, tuple(manifest["estimators"])
    for key, stored in manifest["cells"].items():
        # A study that grew, like a paper's tables, has the same settings with different estimators.
        labels = stored["settings"]
        same = cells.get(labels_key(labels), StoredCell(new_cell(labels, ()), (), 0, None, order))
        ids = (key, *same.ids) if stored["reps"] > same.reps else (*same.ids, key)
        cells[labels_key(labels)] = same._replace(ids=ids, reps=max(same.reps, stored["reps"]))
        missing += sum(high - low for low, high in store.gaps(key, stored["reps"]))
    if missing:
        warn(f"The study in {folder} lacks {counted(missing, 'replication')}. Run it again to finish it.")
    design, experiment = DESIGNS.get(manifest["design"]), None
    if design and manifest["built_in"] and manifest["stream_version"] == random.STREAM_VERSION:
        experiment = Experiment(
            design, tuple(manifest["traced"]), *(manifest[key] for key in ("seed", "sampler", "dtype"))
        )
    provenance = Provenance(*(manifest[key] for key in Provenance._fields))
    return Study(tuple(manifest["columns"]), list(cells.values()), store, experiment, provenance)


def _check(options: RunOptions) -> None:
    check_count("reps", options.reps)
    if options.reps > keys.MOST_REPS:
        raise InputError(f"A study has at most {keys.MOST_REPS:,} replications per cell, not {options.reps:,}.")
    if options.chunk_size is not None:
        check_count("chunk_size", options.chunk_size)
    if options.backend == "numpy" and options.scheduler is not None:
        raise InputError("A scheduler's workers run compiled programs. Leave out scheduler, or backend='numpy'.")
    if options.target_mcse is not None and not options.target_mcse > 0:
        raise InputError(f"target_mcse must be positive, not {options.target_mcse}.")


def _refuse_if_too_many(numbers: int) -> None:
    needed, memory = 8 * numbers, limits.memory_bytes()
    if needed > _SHARE_FOR_RESULTS * memory:
        raise InputError(
            f"The results would take {needed / 1e9:,.1f} GB, and this machine has {memory / 1e9:,.1f} GB of memory. "
            "Keep them in a folder, with out= (--out), or use fewer replications."
        )


def _report_failures(study: Study, columns: Sequence[str]) -> None:
    failures = study.failures().to_dict("records")
    if failures:
        cases = (f"{row['estimator']} in {row['failed']:,} ({describe(row, columns)})" for row in failures)
        warn(
            f"Some replications failed, and are left out of that estimator's figures: {listing(cases, 5)}. "
            "study.failures() gives their reasons and numbers, and study.data(rep) draws one again."
        )
