"""The entry points of the engine: run a study, or open a stored one."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from jaxpanel import random
from jaxpanel.designs import DESIGNS
from jaxpanel.errors import InputError, check_count, counted, listing, warn
from jaxpanel.montecarlo.analysis.summaries import worst_bias_error
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.cells import Cell, LabelsKey, describe, label_cells, labels_key, new_cell
from jaxpanel.montecarlo.plan.grid import Grid, expand
from jaxpanel.montecarlo.programs.experiment import Experiment, PrecisionSpec, Traces, new_experiment
from jaxpanel.montecarlo.progress import progress_bar
from jaxpanel.montecarlo.runner import Runner, checkpoints
from jaxpanel.montecarlo.store.manifest import describe_run
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.montecarlo.store.migrations import Manifest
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

# The share of memory that results may fill. The rest is for running and summarising.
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
    settings = expand(function, grid, static)
    resolved = resolve_estimators(estimators, files)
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
    estimators_by_cell: bool = False,
) -> Study:
    """Run the cells. With `estimators_by_cell` each has its own, and a folder may hold other ones too."""
    _check(options)
    with ExitStack() as stack:
        stack.enter_context(using(options.backend))
        workers = stack.enter_context(open_workers(options.workers, options.scheduler))
        runner = Runner(traces, workers, options.chunk_size, options.reps)
        # Before the folder is touched, so that a run that cannot start leaves nothing behind.
        numbers_per_replication = runner.check(cells)
        if options.out is None:
            if options.target_mcse is None:
                _refuse_if_too_many(numbers_per_replication * options.reps)
            store = Store()
            parts_by_cell = [[cell] for cell in cells]
        else:
            # Imported late, since a study in memory need not wait for Parquet's library.
            from jaxpanel.montecarlo.provenance.resuming import resume
            from jaxpanel.montecarlo.store.folder import writable_folder

            run = describe_run(traces.experiment, columns, cells)
            store = stack.enter_context(writable_folder(Path(options.out), run))
            parts_by_cell = resume(store, runner, cells, columns, estimators_by_cell)
        reps_by_id, imprecise = _compute(runner, store, parts_by_cell, options)

    if imprecise:
        where = listing((f"({describe(parts[0].labels, columns)})" for parts in imprecise), 3)
        warn(
            f"{counted(len(imprecise), 'cell')} did not reach the target precision in {options.reps:,} "
            f"replications: {where}."
        )
    stored_cells = [
        _stored_cell(traces, cell, parts, reps_by_id[parts[0].id])
        for cell, parts in zip(cells, parts_by_cell, strict=True)
    ]
    study = Study(tuple(columns), stored_cells, store, traces.experiment, _provenance_of(traces.experiment))
    _report_failures(study, columns)
    return study


def _compute(
    runner: Runner, store: Store, parts_by_cell: list[list[Cell]], options: RunOptions
) -> tuple[dict[str, int], list[list[Cell]]]:
    """Fill the store. Return each part's number of replications, and the cells that missed the target precision."""
    all_parts = [part for parts in parts_by_cell for part in parts]
    missing = sum(store.count_missing(part.id, options.reps) for part in all_parts)
    goals = [options.reps] if options.target_mcse is None else checkpoints(options.reps)
    reps_by_id: dict[str, int] = {}
    unfinished = parts_by_cell
    with progress_bar(missing, options.progress) as advance:
        for goal in goals:
            wanted = {part.id: goal for parts in unfinished for part in parts}
            store.record(wanted)
            gaps = {part_id: store.gaps(part_id, goal) for part_id in wanted}
            runner.fill(store, all_parts, gaps, advance)
            reps_by_id |= wanted
            unfinished = [parts for parts in unfinished if _is_imprecise(store, parts, goal, options.target_mcse)]
            if not unfinished:
                break
    return reps_by_id, unfinished


def _is_imprecise(store: Store, parts: Sequence[Cell], reps: int, target_mcse: float | None) -> bool:
    if target_mcse is None:
        return False
    results = []
    for part in parts:
        _, part_results = store.read(part.id, reps)
        results += part_results
    return worst_bias_error(results) > target_mcse


def _stored_cell(traces: Traces, cell: Cell, parts: Sequence[Cell], reps: int) -> StoredCell:
    is_built_in_call = traces.experiment.recipe(cell).call is not None
    return StoredCell(
        # A folder may number values that print alike in another order than this grid does.
        cell=replace(cell, labels=parts[0].labels),
        ids=tuple(part.id for part in parts),
        reps=reps,
        design=None if is_built_in_call else traces.of(cell).design,
        order=tuple(estimator.label for estimator in cell.estimators),
    )


def _provenance_of(experiment: Experiment) -> Provenance:
    return Provenance(
        design=name_of(experiment.design),
        built_in=is_built_in(experiment.design),
        seed=experiment.seed,
        sampler=experiment.sampler,
        dtype=experiment.dtype,
        stream_version=random.STREAM_VERSION,
    )


def load(folder: str | os.PathLike[str]) -> Study:
    """Open the study that `simulate(..., out=folder)` stored, finished or not."""
    from jaxpanel.montecarlo.store.folder import readable_folder

    store = readable_folder(Path(folder))
    manifest = store.manifest
    missing = sum(store.count_missing(key, record["reps"]) for key, record in manifest["cells"].items())
    if missing:
        warn(f"The study in {folder} lacks {counted(missing, 'replication')}. Run it again to finish it.")
    provenance = Provenance(*(manifest[field] for field in Provenance._fields))
    return Study(tuple(manifest["columns"]), _cells_in(manifest), store, _experiment_in(manifest), provenance)


def _cells_in(manifest: Manifest) -> list[StoredCell]:
    """Return one cell for all the parts that have the same settings, with the longest part first."""
    cells: dict[LabelsKey, StoredCell] = {}
    for part_id, record in manifest["cells"].items():
        labels = record["settings"]
        empty = StoredCell(new_cell(labels, ()), ids=(), reps=0, order=tuple(manifest["estimators"]))
        cell = cells.get(labels_key(labels), empty)
        if record["reps"] > cell.reps:
            cell = cell._replace(ids=(part_id, *cell.ids), reps=record["reps"])
        else:
            cell = cell._replace(ids=(*cell.ids, part_id))
        cells[labels_key(labels)] = cell
    return list(cells.values())


def _experiment_in(manifest: Manifest) -> Experiment | None:
    """Return what can draw a folder's data again. That takes a built-in design, and the same random stream."""
    design = DESIGNS.get(manifest["design"])
    if design is None or not manifest["built_in"] or manifest["stream_version"] != random.STREAM_VERSION:
        return None
    return Experiment(design, tuple(manifest["traced"]), manifest["seed"], manifest["sampler"], manifest["dtype"])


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
    needed = 8 * numbers
    memory = limits.memory_bytes()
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
