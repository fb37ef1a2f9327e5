"""Runs the cells behind a paper's tables, each once, and sets the results beside the published figures."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, overload

import numpy as np
import pandas as pd

from jaxpanel.data.reading.frames import DataSource
from jaxpanel.errors import InputError, check_choice, listing, unknown
from jaxpanel.montecarlo.plan.cells import Cell, new_cell
from jaxpanel.montecarlo.plan.grid import expand
from jaxpanel.montecarlo.programs.experiment import PrecisionSpec, Traces, new_experiment
from jaxpanel.montecarlo.simulate import RunOptions, run_study
from jaxpanel.montecarlo.study import Study
from jaxpanel.papers.figures import ReplicatedFigure, replicate_figure
from jaxpanel.papers.paper import Paper, Target
from jaxpanel.papers.replication import ReplicatedTables
from jaxpanel.random.distributions import Sampler
from jaxpanel.runtime.backends.choice import Backend
from jaxpanel.runtime.specs import Estimator
from jaxpanel.runtime.workers.executors import Scheduler

PaperName = Literal["pesaran-yang", "pesaran-zhou", "hayakawa-qi-breitung", "juodis", "iv-mean-group"]
PAPERS = get_args(PaperName)


def find_paper(name: str) -> Paper:
    check_choice("paper", name, PAPERS)
    return import_module(f"jaxpanel.papers.{name.replace('-', '_')}").PAPER


@overload
def replicate(
    paper: PaperName,
    tables: str | int | Iterable[str | int] = ...,
    *,
    where: Mapping[str, Any] | None = ...,
    reps: int | None = ...,
    seed: int = ...,
    settings: Mapping[str, Any] | None = ...,
    sampler: Sampler = ...,
    dtype: PrecisionSpec = ...,
    out: str | os.PathLike[str] | None = ...,
    workers: int | None = ...,
    scheduler: Scheduler | None = ...,
    progress: bool | None = ...,
    backend: Backend = ...,
    figure: None = ...,
    data: DataSource | None = ...,
) -> ReplicatedTables: ...
@overload
def replicate(
    paper: PaperName,
    *,
    where: Mapping[str, Any] | None = ...,
    reps: int | None = ...,
    seed: int = ...,
    settings: Mapping[str, Any] | None = ...,
    sampler: Sampler = ...,
    dtype: PrecisionSpec = ...,
    out: str | os.PathLike[str] | None = ...,
    workers: int | None = ...,
    scheduler: Scheduler | None = ...,
    progress: bool | None = ...,
    backend: Backend = ...,
    figure: str | int,
) -> ReplicatedFigure: ...
def replicate(
    paper: PaperName,
    tables: str | int | Iterable[str | int] = (),
    *,
    where: Mapping[str, Any] | None = None,
    reps: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    sampler: Sampler = "fast",
    dtype: PrecisionSpec = "float64",
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    progress: bool | None = None,
    backend: Backend = "auto",
    figure: str | int | None = None,
    data: DataSource | None = None,
) -> ReplicatedTables | ReplicatedFigure:
    """Compute a paper's tables, all of them by default, at its own number of replications by default.

    The result prints as those tables, and has their numbers as `frame`, the simulations as `study`, and a `plot()`.
    The arguments that are not listed are as in `simulate`.

    Args:
        paper: A name from `jaxpanel list`.
        tables: Their numbers, such as 2 or "S.1".
        where: Values, or lists of them, for columns of the result, such as `{"n": 1000}`.
        settings: Those of the design to change in every cell, such as `{"variances": "redrawn"}`.
        out: A folder; each paper keeps its resumable study in a subfolder.
        figure: The number of a figure, to compute in place of tables. The result's `plot()` draws it.
        data: The file or frame behind the paper's empirical tables, which are then the default.
    """
    source = find_paper(paper)
    overrides = dict(settings or {})
    tables = [tables] if isinstance(tables, str | int) else list(tables)
    if figure is not None:
        if tables or data is not None:
            raise InputError("A figure is computed on its own. Leave out the tables and the data.")
        name = _spelling("figure", figure, source.plots)
        folder = None if out is None else Path(out) / f"{paper}-figure-{name}"
        run = {"sampler": sampler, "dtype": dtype, "workers": workers, "scheduler": scheduler, "progress": progress}
        return replicate_figure(source, name, where or {}, overrides, reps, seed, out=folder, backend=backend, **run)
    if data is not None and (reps or overrides or out):
        raise InputError("The empirical tables simulate nothing. Leave out reps, settings and out.")
    source = _simulated_or_empirical(source, tables, data)
    reps = source.reps if reps is None else reps
    frame = select(source.figures(), tables, where or {})
    targets = [source.locate(row) for row in frame.to_dict("records")]
    simulated = [target for target in targets if isinstance(target, Target)]
    study = None
    figures = {}
    if simulated:
        columns, traced, cells = plan(source, simulated, overrides)
        folder = None if out is None else Path(out) / paper
        options = RunOptions(reps, folder, workers=workers, scheduler=scheduler, progress=progress, backend=backend)
        traces = Traces(new_experiment(source.design, traced, seed, sampler, dtype))
        study = run_study(traces, columns, cells, options, estimators_by_cell=True)
        figures = _figures_by_key(study, source, columns)

    def located(target: Target | float) -> tuple[float, float]:
        if not isinstance(target, Target):
            return target, 0.0
        cell = {**target.settings, **overrides}
        value, mcse = figures[(*cell.values(), target.estimator.label, target.parameter, target.statistic)]
        return target.shift + target.scale * value, abs(target.scale) * mcse

    values, errors = zip(*map(located, targets), strict=True)
    frame = _judged(frame.assign(value=values, mcse=errors), source, reps)
    notes = list(source.notes(overrides))
    if data is None:
        notes.append(f"{reps:,} replications per cell, seed {seed}.")
    return ReplicatedTables(_typed(frame), study, notes, source.checks(frame, reps), source)


def _plain(number: str | int) -> str:
    return str(number).replace(".", "").lower()


def _spelling(kind: str, number: str | int, known: Iterable[str]) -> str:
    """S.1 may be written s1."""
    spellings = {_plain(name): name for name in known}
    if _plain(number) not in spellings:
        raise unknown(kind, number, spellings.values())
    return spellings[_plain(number)]


def _simulated_or_empirical(paper: Paper, tables: Sequence[str | int], data: DataSource | None) -> Paper:
    application = paper.application
    if application is None:
        if data is not None:
            raise InputError("This paper has no empirical tables to compute. Leave out the data.")
        return paper
    empirical = [_plain(table) in map(_plain, application.tables) for table in tables]
    if data is None and any(empirical):
        raise InputError(f"Tables {listing(application.tables)} need data= (--data): {application.source}")
    if data is not None and not all(empirical):
        raise InputError(f"The data serve Tables {listing(application.tables)}. Compute the others without them.")
    return paper if data is None else application.paper(data)


def select(frame: pd.DataFrame, tables: Sequence[str | int], where: Mapping[str, Any]) -> pd.DataFrame:
    if tables:
        frame = frame[frame["table"].isin([_spelling("table", table, frame["table"].unique()) for table in tables])]
    keys = list(frame.columns[: list(frame.columns).index("value")])
    for name, value in where.items():
        if name not in keys:
            raise unknown("column", name, keys)
        values = list(value) if isinstance(value, list | tuple | set) else [value]
        texts = [str(each).lower() for each in values]
        numbers = [float(each) for each in values if not isinstance(each, str)]
        matches = frame[name].str.lower().isin(texts) | pd.to_numeric(frame[name], errors="coerce").isin(numbers)
        if not matches.any():
            raise InputError(
                f"No chosen cell has {name}={listing(values)}. Its values are: "
                f"{listing(filter(None, frame[name].unique()), 20)}."
            )
        frame = frame[matches]
    return frame.reset_index(drop=True)


def plan(
    paper: Paper, targets: Sequence[Target], overrides: Mapping[str, Any]
) -> tuple[tuple[str, ...], tuple[str, ...], list[Cell]]:
    """The grid's columns, its traced settings, and its cells. Cells that can share a compilation and their
    draws all get every estimator that any of them needs."""
    # By a cell's settings as pairs, and then by label.
    needed: dict[tuple[Any, ...], dict[str, Estimator]] = defaultdict(dict)
    for target in targets:
        pairs = tuple({**target.settings, **overrides}.items())
        needed[pairs][target.estimator.label] = target.estimator
    settings = expand(paper.design, [dict(pairs) for pairs in needed])

    # Cells share a compilation if their static settings are equal.
    groups = [tuple(value for name, value in pairs if name not in settings.traced) for pairs in needed]
    needed_by_group: dict[tuple[Any, ...], dict[str, Estimator]] = defaultdict(dict)
    for group, by_label in zip(groups, needed.values(), strict=True):
        needed_by_group[group].update(by_label)
    estimators = {
        group: tuple(by_label[label] for label in sorted(by_label)) for group, by_label in needed_by_group.items()
    }
    cells = [new_cell(cell, estimators[group]) for cell, group in zip(settings.cells, groups, strict=True)]
    return settings.columns, settings.traced, cells


def _figures_by_key(study: Study, paper: Paper, columns: Sequence[str]) -> dict[tuple[Any, ...], tuple[float, float]]:
    summary = study.summary()
    if paper.power_offset is not None:
        summary = pd.concat([summary, study.power_curve([paper.power_offset])])
    keys = summary[[*columns, "estimator", "parameter", "statistic"]].itertuples(index=False, name=None)
    return dict(zip(keys, zip(summary["value"], summary["mcse"], strict=True), strict=True))


def _judged(frame: pd.DataFrame, paper: Paper, reps: int) -> pd.DataFrame:
    tolerance, reason = paper.judge(frame, reps)
    frame = frame.assign(tolerance=tolerance, reason=reason)
    close = (frame["value"] - frame["published"]).abs() <= frame["tolerance"] + 1e-12
    verdict = np.select(
        [frame["published"].isna(), frame["reason"] != "", close], ["", "not comparable", "agrees"], "differs"
    )
    head = [name for name in frame.columns if name not in ("mcse", "published", "tolerance", "reason")]
    return frame.assign(verdict=verdict)[[*head, "mcse", "published", "tolerance", "verdict", "reason"]]


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    """Settings as numbers, where they are."""
    typed = {}
    for name in frame.columns[1 : list(frame.columns).index("estimator")]:
        values = pd.to_numeric(frame[name], errors="coerce")
        if (values.notna() | (frame[name] == "")).all() and values.notna().any():
            typed[name] = values.astype("Int64") if name in ("n", "T", "time_effects") and values.hasnans else values
    return frame.assign(**typed)
