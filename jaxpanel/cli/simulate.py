"""`jaxpanel simulate`: a Monte Carlo study."""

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

if TYPE_CHECKING:
    from jaxpanel.montecarlo.study import Study


def simulate(
    design: str,
    /,
    *,
    estimators: Repeated,
    set: Repeated = (),
    reps: int = 1000,
    seed: Seed = 0,
    static: Repeated = (),
    level: float = 0.05,
    null: Repeated = (),
    out: OutFolder = None,
    target_mcse: float | None = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    sampler: Sampler = "fast",
    dtype: Precision = "float64",
    format: Format = "text",
    plot: Path | None = None,
    plot_kind: str = "bias,rmse",
) -> None:
    """Run a Monte Carlo study.

    Parameters
    ----------
    design
        A name from `jaxpanel list`, or file.py:function.
    estimators
        With commas between them, and options after colons: fe,tmg:alpha=0.5.
    set
        A setting and its values, such as n=1000,2000; repeat it to cross settings.
    reps
        Replications per cell.
    static
        A float setting that must be known when compiling.
    level
        Of every test.
    null
        A setting that makes a cell the null, such as psi=0; adds size-adjusted power.
    target_mcse
        Stop each cell once its biases are this precise.
    plot
        Save a figure to this file.
    plot_kind
        Its panels: power, distribution, or any statistics.
    """
    from jaxpanel.cli import output
    from jaxpanel.runtime.calls.options import read_options, split_list
    from jaxpanel.runtime.specs import split_estimators

    plot_files.check_path(plot)
    null_settings = read_options(list(null)) or None
    study = jp.simulate(
        design,
        split_estimators(",".join(estimators)),
        read_options(list(set)),
        reps,
        seed,
        static=comma_separated(static),
        sampler=sampler,
        dtype=dtype,
        out=out,
        target_mcse=target_mcse,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
    )
    if format in output.FRAME_FORMATS:
        output.write_frame(study.summary(level=level, null=null_settings), format)
    else:
        output.write_tables([study.table(level=level, null=null_settings)], format)
    if plot:
        panels = [_panel(study, kind, level, null_settings) for kind in split_list(plot_kind)]
        plot_files.save_panels(plot, panels)


def _panel(study: "Study", kind: str, level: float, null: dict[str, Any] | None) -> Callable[..., Any]:
    """Return a function that draws one kind of plot on `ax`, with the options that this kind takes."""
    # Beside `where`, `level` and `null` are read as options even if the design has settings of those names.
    draw = partial(study.plot, kind, where={})
    if kind == "distribution":
        return draw
    if kind == "power":
        return partial(draw, level=level)
    return partial(draw, level=level, null=null)
