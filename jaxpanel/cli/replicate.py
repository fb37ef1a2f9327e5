"""`jaxpanel replicate`: a paper's tables or figures, beside the published ones."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxpanel as jp
from jaxpanel.cli import plot_files
from jaxpanel.cli.options import (
    Backend,
    Format,
    OutFolder,
    Precision,
    Repeated,
    Sampler,
    Scheduler,
    Seed,
    Workers,
    comma_separated,
)
from jaxpanel.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxpanel.papers.figures import ReplicatedFigure
    from jaxpanel.papers.replication import ReplicatedTables


def replicate(
    paper: str,
    /,
    *,
    table: Repeated = (),
    figure: str | None = None,
    data: str | None = None,
    where: Repeated = (),
    reps: int | None = None,
    seed: Seed = 0,
    set: Repeated = (),
    out: OutFolder = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    sampler: Sampler = "fast",
    dtype: Precision = "float64",
    format: Format = "text",
    plot: Path | None = None,
) -> None:
    """Compute a paper's tables, and set them beside the published figures.

    Parameters
    ----------
    paper
        A name from `jaxpanel list`, or all.
    table
        Only this table; repeat it for more.
    figure
        Draw this figure of the paper, into the file of --plot.
    data
        The file behind the paper's empirical tables.
    where
        Only these cells, such as n=1000 or T=2,3.
    reps
        Replications per cell; by default the paper's.
    set
        Change a setting of the design in every cell, such as variances=redrawn.
    plot
        Save the figure, or a plot of our numbers against the published ones, to this file.
    """
    from jaxpanel.runtime.calls.options import read_options

    plot_files.check_path(plot)
    if paper == "all" and (table or where or set or figure or data):
        raise InputError("--table, --figure, --data, --where and --set belong to one paper. Name it in place of all.")
    compute: Callable[..., Any] = partial(
        jp.replicate,
        tables=comma_separated(table),
        where=read_options(list(where)),
        reps=reps,
        seed=seed,
        settings=read_options(list(set)),
        sampler=sampler,
        dtype=dtype,
        out=out,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
        data=data,
    )
    if figure is not None:
        if format in ("markdown", "latex") or (format == "text" and not plot):
            raise InputError("A figure goes to a file, as with --plot figure.pdf. For its numbers, use --format csv.")
        _write_figure(compute(paper, figure=figure), format, plot)
    elif paper == "all":
        _replicate_all(compute, format, plot)
    else:
        _write_paper(paper, compute(paper), format, plot)


def _write_figure(figure: "ReplicatedFigure", format: str, plot: Path | None) -> None:
    from jaxpanel.cli import output

    if plot:
        plot_files.save_figure(plot, figure.plot)
    if format == "text":
        print(figure)
    else:
        print(figure, file=sys.stderr)
        output.write_frame(figure.frame, format)


def _write_paper(name: str, result: "ReplicatedTables", format: str, plot: Path | None) -> None:
    from jaxpanel.cli import output

    _print_tables_and_conclusion(name, result, format)
    if format in output.FRAME_FORMATS:
        output.write_frame(_as_published(result.frame), format)
    if plot:
        plot_files.save_panels(plot, [result.plot])


def _replicate_all(compute: Callable[[str], "ReplicatedTables"], format: str, plot: Path | None) -> None:
    """Print each paper as soon as it is done. CSV, JSON and the plot hold all papers, so they come last."""
    import pandas as pd

    from jaxpanel.cli import output
    from jaxpanel.papers.replicate import PAPERS

    results = {}
    for name in PAPERS:
        results[name] = compute(name)
        _print_tables_and_conclusion(name, results[name], format)
        if format == "text":
            print(flush=True)
    if format in output.FRAME_FORMATS:
        frames = {name: _as_published(result.frame) for name, result in results.items()}
        output.write_frame(pd.concat(frames, names=["paper"]).reset_index(0), format)
    if plot:
        with_published = [result for result in results.values() if result.frame["published"].notna().any()]
        plot_files.save_panels(plot, [result.plot for result in with_published])


def _print_tables_and_conclusion(name: str, result: "ReplicatedTables", format: str) -> None:
    """In any format but text, the conclusion goes to stderr, so that stdout holds that format alone."""
    from jaxpanel.cli import output

    if format == "text":
        print(result, flush=True)
        return
    if format not in output.FRAME_FORMATS:
        output.write_tables(result.tables(), format)
    print(f"{name}:", *result.conclusion(), file=sys.stderr)


def _as_published(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Return the columns of the published file, plus `mcse` and `published`. The verdict goes into `note`."""
    remarks_by_row = zip(frame["verdict"], frame["reason"], frame["note"], strict=True)
    notes = ["; ".join(filter(None, remarks)) for remarks in remarks_by_row]
    return frame.assign(note=notes).drop(columns=["tolerance", "verdict", "reason"])
