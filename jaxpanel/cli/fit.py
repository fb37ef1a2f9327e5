"""`jaxpanel fit`: an estimator on a data file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jaxpanel as jp
from jaxpanel.cli import plot_files
from jaxpanel.cli.options import Backend, Format, Repeated
from jaxpanel.errors import InputError

if TYPE_CHECKING:
    from jaxpanel.fitting.result import FitResult

_ARGUMENTS_OF_FIT = {"formula", "data", "unit", "time", "estimator"}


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
    bootstrap
        Take standard errors from this many resamples of units, or of the clusters.
    seed
        For the bootstrap.
    plot
        Save the unit slopes, or the coefficients, to this file.
    """
    from jaxpanel.data.reading.frames import as_frame
    from jaxpanel.runtime.calls.options import split_list

    plot_files.check_path(plot)
    flags = {
        "frequency": frequency,
        "where": where,
        "weights": weights,
        "cluster": cluster,
        "absorb": absorb,
        "vcov": vcov,
        "distribution": distribution,
        "wild": wild,
        "endogenous": endogenous,
        "instruments": instruments,
        "time_effects": time_effects,
    }
    if backend != "auto":
        flags["backend"] = backend
    options = _merge_options(option, flags)
    if wild and format == "csv":
        raise InputError("CSV has a row per term, and no place for the wild bootstrap's figures. Use --format json.")
    misplaced = options.keys() & _ARGUMENTS_OF_FIT
    if misplaced:
        raise InputError(f"{misplaced.pop()} is not an option of an estimator. Give it as its own argument.")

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
        stub_names = split_list(stubs) if stubs else ()
        data = jp.to_long(data, time=time, stubs=stub_names, series=series)

    result = jp.fit(formula, data, unit=unit, time=time, estimator=estimator, **options)
    if bootstrap is not None:
        result = result.bootstrap(bootstrap, seed, backend=backend)
    _write_result(result, format)
    if plot:
        plot_files.save_panels(plot, [result.plot])


def _merge_options(pairs: tuple[str, ...], flags: dict[str, Any]) -> dict[str, Any]:
    """Return the options for `jp.fit`: the KEY=VALUE pairs of `--option`, and the flags that were set."""
    from jaxpanel.runtime.calls.options import read_options

    options = read_options(list(pairs))
    set_flags = {name: value for name, value in flags.items() if value}
    given_twice = options.keys() & set_flags.keys()
    if given_twice:
        raise InputError(f"{given_twice.pop()} is given twice, by its flag and by --option. Give it once.")
    return options | set_flags


def _write_result(result: "FitResult", format: str) -> None:
    import pandas as pd

    from jaxpanel.cli import output

    if format == "json":
        output.write_json(_json_record(result))
    elif format == "csv" and result.params.empty:
        # A test has no terms, so its stats make the one row.
        output.write_frame(pd.DataFrame([result.stats]), format)
    elif format == "csv":
        output.write_frame(result.tidy(), format)
    else:
        output.write_tables([result.summary()], format)


def _json_record(result: "FitResult") -> dict[str, Any]:
    record: dict[str, Any] = {
        "coef": result.params.to_dict(),
        "se": result.std_errors.to_dict(),
        "stats": result.stats,
        "n_units": result.n_units,
        "n_obs": result.n_obs,
        "dropped": result.dropped,
        "variance": result.variance,
        "omitted": result.omitted,
        "notes": list(result.notes),
    }
    if result.time_effects is not None:
        record["time_effects"] = result.time_effects.set_axis(["coef", "se"], axis=1).to_dict()
    return record
