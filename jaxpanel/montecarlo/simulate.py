"""The entry points of the engine: run a study, or open a stored one."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxpanel import random
from jaxpanel.designs import DESIGNS
from jaxpanel.errors import InputError, check_choice, check_count, counted, listing, warn
from jaxpanel.montecarlo import keys
from jaxpanel.montecarlo.executors import open_workers
from jaxpanel.montecarlo.fingerprint import fingerprint
from jaxpanel.montecarlo.grid import Cell, Grid, describe, expand
from jaxpanel.montecarlo.progress import progress_bar
from jaxpanel.montecarlo.runner import Experiment, Runner, checkpoints
from jaxpanel.montecarlo.specs import resolve_design, resolve_estimators
from jaxpanel.montecarlo.statistics import worst_bias_error
from jaxpanel.montecarlo.store import Store
from jaxpanel.montecarlo.study import StoredCell, Study


@dataclass(frozen=True)
class RunOptions:
    """How a study is run; none of it changes a replication's result. See `simulate`."""

    reps: int
    out: str | os.PathLike[str] | None = None
    target_mcse: float | None = None
    workers: int | None = None
    scheduler: Any = None
    chunk_size: int | None = None
    progress: bool | None = None


def simulate(
    design: str | Callable[..., Any],
    estimators: Any,
    grid: Grid = None,
    reps: int = 1000,
    seed: int = 0,
    *,
    static: Iterable[str] = (),
    sampler: str = "fast",
    dtype: Any = "float64",
    out: str | os.PathLike[str] | None = None,
    target_mcse: float | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Run every estimator on `reps` draws of the design, in every cell of the grid.

    design: a name, or a function (key, **settings) -> (panel, truth).
    estimators: names such as "tmg:alpha=0.5" or functions of the panel, in a list or a dict by label.
    grid: lists of values by setting, which are crossed, or a list of cells.
    static: float settings to compile for, one value at a time, because they set a shape or an `if`.
    sampler: "fast", or "jax" to draw with jax.random as a cross-check. dtype: "float64" or "float32".
    out: a folder for the results; the same call then resumes, and computes only what is new.
    target_mcse: stop each cell once every bias is this precise, and at `reps` at the latest.
    workers: threads to use, by default one per core or device.
    scheduler: a Dask Client or address, or "processes" for local worker processes.
    chunk_size: replications per task. progress: show a bar; by default, in a terminal or notebook.
    """
    function = resolve_design(design)
    settings, resolved = expand(function, grid, static), resolve_estimators(estimators)
    experiment = new_experiment(function, settings.traced, seed, sampler, dtype)
    options = RunOptions(reps, out, target_mcse, workers, scheduler, chunk_size, progress)
    return run_study(experiment, settings.columns, [Cell(cell, resolved) for cell in settings.cells], options)


def new_experiment(
    design: Callable[..., Any], traced: tuple[str, ...], seed: int, sampler: str, dtype: Any
) -> Experiment:
    precision = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    check_choice("dtype", precision, ("float64", "float32"))
    check_choice("sampler", sampler, random.SAMPLERS)
    keys.seed_words(seed)
    return Experiment(design, traced, seed, sampler, precision)


def run_study(
    experiment: Experiment,
    columns: Sequence[str],
    cells: Sequence[Cell],
    options: RunOptions,
    any_estimators: bool = False,
) -> Study:
    """Run cells that may each have their own estimators. `any_estimators` lets a folder hold other ones too."""
    _check(options)
    with ExitStack() as stack:
        workers = stack.enter_context(open_workers(options.workers, options.scheduler))
        runner = Runner(experiment, cells, workers, options.chunk_size)
        # Before the folder is touched, so that a run that cannot start leaves nothing behind.
        runner.check()
        store = Store()
        if options.out is not None:
            from jaxpanel.montecarlo.folder import writable_folder
            from jaxpanel.montecarlo.manifest import describe_run

            run = describe_run(experiment, columns, cells)
            store = stack.enter_context(writable_folder(Path(options.out), run, any_estimators))
        missing = sum(high - low for cell in cells for low, high in store.gaps(cell.id, options.reps))
        advance = stack.enter_context(progress_bar(missing, options.progress))

        reached: dict[str, int] = {}
        active = list(cells)
        for goal in [options.reps] if options.target_mcse is None else checkpoints(options.reps):
            wanted = {cell.id: goal for cell in active}
            store.record(wanted)
            runner.fill(store, wanted, advance)
            reached |= wanted
            active = [
                cell
                for cell in active
                if options.target_mcse and worst_bias_error(store.read(cell.id, goal)[1]) > options.target_mcse
            ]
            if not active:
                break
    if active:
        where = listing((f"({describe(cell.settings, columns)})" for cell in active), 3)
        warn(
            f"{counted(len(active), 'cell')} did not reach the target precision in {options.reps:,} "
            f"replications: {where}."
        )
    stored = [StoredCell(cell.settings, (cell.id,), reached[cell.id]) for cell in cells]
    study = Study(tuple(columns), stored, store, experiment)
    _report_failures(study, columns)
    return study


def load(folder: str | os.PathLike[str]) -> Study:
    """Open the study that `simulate(..., out=folder)` stored, finished or not."""
    from jaxpanel.montecarlo.folder import readable_folder

    store = readable_folder(Path(folder))
    manifest = store.manifest
    cells: dict[str, StoredCell] = {}
    missing = 0
    for key, stored in manifest["cells"].items():
        # A paper's tables can meet the same settings with different estimators.
        same = cells.get(fingerprint(stored["settings"]), StoredCell(stored["settings"], (), 0))
        ids = (key, *same.ids) if stored["reps"] > same.reps else (*same.ids, key)
        cells[fingerprint(stored["settings"])] = StoredCell(same.settings, ids, max(same.reps, stored["reps"]))
        missing += sum(high - low for low, high in store.gaps(key, stored["reps"]))
    if missing:
        warn(f"The study in {folder} lacks {counted(missing, 'replication')}. Run it again to finish it.")
    design, experiment = DESIGNS.get(manifest["design"]), None
    if design and (fingerprint(design), random.STREAM_VERSION) == (manifest["design_hash"], manifest["stream_version"]):
        experiment = Experiment(
            design, tuple(manifest["traced"]), *(manifest[key] for key in ("seed", "sampler", "dtype"))
        )
    return Study(tuple(manifest["columns"]), list(cells.values()), store, experiment)


def _check(options: RunOptions) -> None:
    check_count("reps", options.reps)
    if options.reps > keys.MOST_REPS:
        raise InputError(f"A study has at most {keys.MOST_REPS:,} replications per cell, not {options.reps:,}.")
    if options.chunk_size is not None:
        check_count("chunk_size", options.chunk_size)
    if options.target_mcse is not None and not options.target_mcse > 0:
        raise InputError(f"target_mcse must be positive, not {options.target_mcse}.")


def _report_failures(study: Study, columns: Sequence[str]) -> None:
    failures = study.failures().to_dict("records")
    if failures:
        cases = (f"{row['estimator']} in {row['failed']:,} ({describe(row, columns)})" for row in failures)
        warn(
            f"Some replications failed, and are left out of that estimator's figures: {listing(cases, 5)}. "
            "study.failures() lists them all, and study.data(rep) draws one again."
        )
