"""The four commands: their arguments, and the library call that each makes."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import jaxpanel as jp
from jaxpanel.errors import InputError

Format = Literal["text", "csv", "json", "markdown", "latex"]
Sampler = Literal["fast", "jax"]
Precision = Literal["float64", "float32"]
# Values such as x=[1] or -0.2 are passed on as they are.
Repeated = Annotated[tuple[str, ...], Parameter(json_list=False, allow_leading_hyphen=True, show_default=False)]
Backend = Literal["auto", "numpy", "xla"]


def fit(
    file: str,
    formula: str,
    /,
    *,
    unit: str | None = None,
    time: str | None = None,
    estimator: str = "fe",
    time_effects: bool = False,
    option: Repeated = (),
    frequency: str | None = None,
    where: str | None = None,
    weights: str | None = None,
    cluster: Repeated = (),
    absorb: Repeated = (),
    vcov: str | None = None,
    distribution: Literal["normal", "t"] | None = None,
    wild: int | None = None,
    endogenous: str | None = None,
    instruments: str | None = None,
    sheet: str | None = None,
    labels: bool = False,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    missing: Repeated = (),
    wide: bool = False,
    stubs: str | None = None,
    series: str | None = None,
    backend: Backend = "auto",
    bootstrap: int | None = None,
    seed: int = 0,
    format: Format = "text",
    plot: Path | None = None,
) -> None:
    """Fit an estimator to a data file.

    Parameters
    ----------
    file
        CSV, Parquet, Stata or Excel; or example:empluk.
    formula
        Such as "y ~ lag(y) + x".
    unit
        The column that identifies units, or cohorts in a pseudo panel.
    time
        The column that identifies periods.
    estimator
        A name from `jaxpanel list`, or file.py:function.
    time_effects
        Allow for period effects.
    option
        KEY=VALUE for the estimator; repeat it for more.
    frequency
        What one period is: year, quarter, "5 years", a step such as 2, or consecutive.
    where
        The subsample, such as "year >= 1980".
    weights
        The column of analytic weights.
    cluster
        One or two columns to cluster by.
    absorb
        Further effects, such as state,sector:year.
    vcov
        Clustered: stata (the default), fixest, plm, cluster or jackknife. Or classical, robust or driscoll-kraay.
    distribution
        Of tests and intervals; by default t.
    wild
        Add p-values and intervals from this many wild cluster bootstrap resamples.
    endogenous
        The terms to instrument, with commas between them.
    instruments
        Outside instruments, with commas between them.
    sheet
        The sheet of an Excel workbook.
    labels
        Name dummies by a Stata file's value labels.
    decimal
        The decimal mark, a point or a comma, where a column such as 1,234 could be read either way.
    thousands
        The mark between thousands, which settles that too.
    encoding
        Of text that is not in UTF-8, UTF-16 or Windows-1252, such as cp1250.
    missing
        A cell that is missing in every column, such as --missing=-999; repeat it for more.
    wide
        The file has a column per period, such as gdp1990 (the variable gdp) or 1990 (the variable value).
    stubs
        In a wide file, the variables that any number follows, with commas between them.
    series
        In a wide file, the column that names each row's variable.
    backend
        numpy starts at once, and xla compiles first; auto takes whichever should end sooner.
    bootstrap
        Take standard errors from this many resamples of units, or of the clusters.
    seed
        For the bootstrap.
    format
        Of the output.
    plot
        Save the unit slopes, or the coefficients, to this file.
    """
    from jaxpanel.cli import output
    from jaxpanel.data.reading.frames import as_frame
    from jaxpanel.runtime.calls.options import read_options, split_list

    output.check_plot_file(plot)
    flags: dict[str, Any] = {
        "frequency": frequency,
        "where": where,
        "weights": weights,
        "cluster": cluster,
        "absorb": absorb,
    }
    flags |= {"vcov": vcov, "distribution": distribution, "wild": wild, "endogenous": endogenous}
    flags |= {"instruments": instruments, "time_effects": time_effects}
    if backend != "auto":
        flags["backend"] = backend
    flags, options = {name: value for name, value in flags.items() if value}, read_options(list(option))
    if twice := options.keys() & flags.keys():
        raise InputError(f"{twice.pop()} is given twice, by its flag and by --option. Give it once.")
    if wild and format == "csv":
        raise InputError("CSV has a row per term, and no place for the wild bootstrap's figures. Use --format json.")
    options |= flags
    if taken := options.keys() & {"formula", "data", "unit", "time", "estimator"}:
        raise InputError(f"{taken.pop()} is not an option of an estimator. Give it as its own argument.")
    data = as_frame(
        file,
        sheet=sheet,
        labels=labels,
        decimal=decimal,
        thousands=thousands,
        encoding=encoding,
        missing=missing or None,
    )
    if wide or stubs or series:
        time = time or "year"
        data = jp.to_long(data, time=time, stubs=split_list(stubs) if stubs else (), series=series)
    result = jp.fit(formula, data, unit=unit, time=time, estimator=estimator, **options)
    result = result if bootstrap is None else result.bootstrap(bootstrap, seed, backend=backend)
    if format == "json":
        record: dict[str, Any] = {
            "coef": result.params.to_dict(),
            "se": result.std_errors.to_dict(),
            "stats": result.stats,
        }
        record |= {
            "n_units": result.n_units,
            "n_obs": result.n_obs,
            "dropped": result.dropped,
            "variance": result.variance,
            "omitted": result.omitted,
            "notes": list(result.notes),
        }
        if result.time_effects is not None:
            record["time_effects"] = result.time_effects.set_axis(["coef", "se"], axis=1).to_dict()
        output.write_json(record)
    elif format == "csv":
        import pandas as pd

        output.write_frame(pd.DataFrame([result.stats]) if result.params.empty else result.tidy(), format)
    else:
        output.write_tables([result.summary()], format)
    if plot:
        output.save_plot(plot, [result.plot])


def simulate(
    design: str,
    /,
    *,
    estimators: Repeated,
    set: Repeated = (),
    reps: int = 1000,
    seed: int = 0,
    static: Repeated = (),
    level: float = 0.05,
    null: Repeated = (),
    out: Path | None = None,
    target_mcse: float | None = None,
    backend: Backend = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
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
    seed
        The same seed gives the same draws.
    static
        A float setting that must be known when compiling.
    level
        Of every test.
    null
        A setting that makes a cell the null, such as psi=0; adds size-adjusted power.
    out
        Keep the results in this folder. The same command then resumes.
    target_mcse
        Stop each cell once its biases are this precise.
    backend
        numpy starts at once, and xla compiles first; auto takes whichever should end sooner.
    workers
        Threads or processes to use, by default one per core; on a cluster, how many workers to expect.
    scheduler
        The address of a Dask scheduler, or "processes".
    sampler
        "jax" draws with jax.random, as a cross-check.
    dtype
        Of all arithmetic.
    format
        Of the output.
    plot
        Save a figure to this file.
    plot_kind
        Its panels: power, distribution, or any statistics.
    """
    from jaxpanel.cli import output
    from jaxpanel.runtime.calls.options import read_options, split_list
    from jaxpanel.runtime.specs import split_estimators

    output.check_plot_file(plot)
    summary: dict[str, Any] = {"level": level, "null": read_options(list(null)) or None}
    study = jp.simulate(
        design,
        split_estimators(",".join(estimators)),
        read_options(list(set)),
        reps,
        seed,
        static=[name for names in static for name in split_list(names)],
        sampler=sampler,
        dtype=dtype,
        out=out,
        target_mcse=target_mcse,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
    )
    if format in ("csv", "json"):
        output.write_frame(study.summary(**summary), format)
    else:
        output.write_tables([study.table(**summary)], format)
    if plot:
        output.save_plot(
            plot, [partial(study.plot, kind, **_for_plot(kind, summary)) for kind in split_list(plot_kind)]
        )


def replicate(
    paper: str,
    /,
    *,
    table: Repeated = (),
    figure: str | None = None,
    data: str | None = None,
    where: Repeated = (),
    reps: int | None = None,
    seed: int = 0,
    set: Repeated = (),
    out: Path | None = None,
    backend: Backend = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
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
    seed
        The same seed gives the same draws.
    set
        Change a setting of the design in every cell, such as variances=redrawn.
    out
        Keep the results in this folder. The same command then resumes.
    backend
        numpy starts at once, and xla compiles first; auto takes whichever should end sooner.
    workers
        Threads or processes to use, by default one per core; on a cluster, how many workers to expect.
    scheduler
        The address of a Dask scheduler, or "processes".
    sampler
        "jax" draws with jax.random, as a cross-check.
    dtype
        Of all arithmetic.
    format
        Of the output.
    plot
        Save the figure, or a plot of our numbers against the published ones, to this file.
    """
    import pandas as pd

    from jaxpanel.cli import output
    from jaxpanel.papers.replicate import PAPERS
    from jaxpanel.runtime.calls.options import read_options, split_list

    output.check_plot_file(plot)
    if paper == "all" and (table or where or set or figure or data):
        raise InputError("--table, --figure, --data, --where and --set belong to one paper. Name it in place of all.")
    compute = partial(
        jp.replicate,
        tables=[one for several in table for one in split_list(several)],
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
        drawn = compute(paper, figure=figure)
        if plot:
            output.save_figure(plot, drawn.plot)
        print(drawn, file=sys.stdout if format == "text" else sys.stderr)
        if format != "text":
            output.write_frame(drawn.frame, format)
        return
    results = {}
    for name in PAPERS if paper == "all" else [paper]:
        result = results[name] = compute(name)
        if format == "text":
            print(result, end="\n\n" if paper == "all" else "\n", flush=True)
            continue
        if format in ("markdown", "latex"):
            output.write_tables(result.tables(), format)
        print(f"{name}:", *result.conclusion(), file=sys.stderr)
    if format in ("csv", "json"):
        frames = {name: _as_published(result.frame) for name, result in results.items()}
        output.write_frame(
            pd.concat(frames, names=["paper"]).reset_index(0) if paper == "all" else frames[paper], format
        )
    if plot:
        shown = [result for result in results.values() if paper != "all" or result.frame["published"].notna().any()]
        output.save_plot(plot, [result.plot for result in shown])


def validity(
    *,
    estimator: Repeated = (),
    n: Repeated = (),
    condition: Repeated = (),
    reps: int = 4000,
    seed: int = 0,
    backend: Backend = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    format: Format = "text",
) -> None:
    """Simulate every estimator, variance and test where its assumptions hold, and print its bias and size.

    Parameters
    ----------
    estimator
        Only these names from `jaxpanel list`.
    n
        The numbers of units; by default 100 and 1000, and for the static family also 10.
    condition
        Only these of plain, unbalanced, time_effects, trend, large, heteroskedastic and all.
    reps
        Replications per cell.
    seed
        The same seed gives the same draws.
    backend
        numpy starts at once, and xla compiles first; auto takes whichever should end sooner.
    workers
        Threads or processes to use, by default one per core; on a cluster, how many workers to expect.
    scheduler
        The address of a Dask scheduler, or "processes".
    format
        Of the output.
    """
    from jaxpanel.cli import output
    from jaxpanel.runtime.calls.options import read_value, split_list
    from jaxpanel.validity.record import CONDITIONS, SIZES, record
    from jaxpanel.validity.tables import tables

    names, sizes, conditions = (
        list(dict.fromkeys(one for several in given for one in split_list(several)))
        for given in (estimator, n, condition)
    )
    found = record(
        [name.replace("_", "-") for name in names],
        [read_value(size) for size in sizes] or SIZES,
        [name.replace("-", "_") for name in conditions] or list(CONDITIONS),
        reps,
        seed,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
    )
    if format in ("csv", "json"):
        output.write_frame(found.round(6), format)
    else:
        output.write_tables(tables(found, reps), format)


def list_names() -> None:
    """List the estimators, tests, designs, papers and example data, with their options."""
    import inspect
    import textwrap

    from jaxpanel.core.declaration import option_names, parameters_of
    from jaxpanel.data.examples import EXAMPLES
    from jaxpanel.designs import DESIGNS
    from jaxpanel.estimators.registry import REGISTRY
    from jaxpanel.papers.replicate import PAPERS, find_paper

    def entry(name: str, text: str) -> None:
        print(
            textwrap.fill(text, 110, initial_indent=f"  {name:<22}", subsequent_indent=" " * 24, break_on_hyphens=False)
        )

    for heading, members in (("Estimators and tests", REGISTRY), ("Designs", DESIGNS)):
        print(heading)
        for name, function in members.items():
            entry(name, " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split()))
            defaults = {option: parameters_of(function)[option].default for option in option_names(function)}
            if defaults:
                entry(
                    "",
                    ", ".join(
                        k if v in (None, ()) else f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}"
                        for k, v in defaults.items()
                    ),
                )
        print()
    print("Papers")
    for name in PAPERS:
        entry(name, find_paper(name).citation)
    print("\nExample data, as example:NAME")
    for name, text in EXAMPLES.items():
        entry(name, text)


def _for_plot(kind: str, summary: dict[str, Any]) -> dict[str, Any]:
    """Power curves need no null cell, and a distribution has no level."""
    return {"where": {}} | (
        {} if kind == "distribution" else {"level": summary["level"]} if kind == "power" else summary
    )


def _as_published(frame: Any) -> Any:
    """The published file's columns plus mcse and published; the verdict goes into `note`."""
    parts = zip(frame["verdict"], frame["reason"], frame["note"], strict=True)
    notes = ["; ".join(filter(None, texts)) for texts in parts]
    return frame.assign(note=notes).drop(columns=["tolerance", "verdict", "reason"])
