"""`fit_gmm`: nonlinear GMM on a frame or file, with named parameters, leads and lags."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from types import EllipsisType
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.array_types import Numbers
from jaxpanel.core.declaration import CLUSTER, DRISCOLL_KRAAY
from jaxpanel.core.diagnostics import T_DF, Diagnostic
from jaxpanel.core.results import Estimate
from jaxpanel.data.lookalikes import refuse_lookalikes
from jaxpanel.data.model import complete_rows
from jaxpanel.data.reading.frames import DataSource, as_frame, take_reading_options
from jaxpanel.data.rows import column_name
from jaxpanel.data.selection import GroupNames, RowValues, Selection, group_names, select
from jaxpanel.data.stacked import read_series
from jaxpanel.errors import InputError, check_choice, counted, listing, unknown
from jaxpanel.fitting.moments.accuracy import accurate_instruments, accurate_search
from jaxpanel.fitting.moments.data import Definition, InstrumentSpec, Reader, Table, suspect_places, without_matrices
from jaxpanel.fitting.moments.derivatives import where_the_derivative_fails
from jaxpanel.fitting.moments.model import Options, Sample, Structure, moment_model
from jaxpanel.fitting.panels.standard_errors import without_invalid_errors
from jaxpanel.fitting.result import FitResult, make_result, with_cautions
from jaxpanel.gmm.parameters import read_parameters
from jaxpanel.gmm.problem import MomentFunction
from jaxpanel.gmm.rows import KEEP_THE_ROWS, as_columns, wrong_shape
from jaxpanel.gmm.solver import NO_DERIVATIVE, corrects_for_the_weight, is_overidentified
from jaxpanel.gmm.steps import Method
from jaxpanel.inference.covariance import LEAST_CLUSTERS, ONE_CLUSTER, usual_bandwidth
from jaxpanel.inference.influence import Distribution
from jaxpanel.inference.moments import WEIGHTS
from jaxpanel.runtime.backends.choice import Backend, using
from jaxpanel.runtime.calls.results import failure
from jaxpanel.runtime.specs import name_of
from jaxpanel.runtime.tracing import explained

_HOW_TO_READ = 'A column is read as data["name"], and holds floats: to index with one, add .astype(int).'
_OWN_OPTIONS = ("unit", "time", "columns", "instruments", "frequency", "where", "weights", "cluster", "distribution")
_FEW_FOR_THE_WEIGHT = (
    "With only {n_clusters} clusters, the weight and the standard errors are unreliable, and tests reject too often. "
    "Use few moments, and compare with method='one_step'."
)


def fit_gmm(
    moments: MomentFunction,
    data: DataSource | Mapping[str, Numbers],
    start: Mapping[str, Numbers],
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    columns: Mapping[str, Definition] | None = None,
    instruments: InstrumentSpec | None = None,
    method: Method = "two_step",
    weight: str | None = None,
    lags: int | EllipsisType | None = ...,
    frequency: str | float | None = None,
    where: RowValues | None = None,
    weights: RowValues | None = None,
    cluster: GroupNames | None = None,
    distribution: Distribution = "t",
    backend: Backend = "auto",
    **options: Any,
) -> FitResult:
    """Estimate the parameters in `start` by GMM. Rows that lack something the moments read are dropped and counted.

    Args:
        moments: A function of `(theta, data)` that returns shape (n, q); or with `instruments`, residuals. theta is
            read by name or position. `data[name]` is a column of the frame or an entry of `columns`, and
            `data[[name, ...]]` the matrix of those.
        data: A frame or a path, as in `fit`; or a dict of arrays, which may be matrices.
        start: Each parameter's name and starting value, a number or an array.
        unit: The column that identifies units, if there are any.
        time: The column that identifies periods.
        columns: Further columns by their expressions, such as `{"growth": "lead(c) / c"}`. A list makes a matrix.
        instruments: Names or expressions, with "1" for a constant, or an array; or a list of such lists, by equation.
        method: one_step, two_step, iterated or cue.
        weight: robust; cluster, by unit, the default if there are units; hac, within units; or
            driscoll-kraay, which is hac on the moments summed by period.
        lags: For those two. Giving it makes hac the default; None chooses them from the number of rows or periods.
        frequency: What one period is, as in `fit`.
        where: The subsample, as in `fit`.
        weights: Analytic weights, which multiply each row's moments.
        cluster: One or two columns to cluster by, in place of the unit.
        distribution: "t", on the clusters or periods less one, or else the rows less the parameters; or "normal".
        backend: As in `fit`.
        **options: Those of `gmm.solve`: bounds, starts, center, initial_weight, windmeijer, max_iterations, and
            suspect, which may name instruments. For a file, also those of `read`.
    """
    if not isinstance(start, Mapping):
        raise InputError("start must name the parameters, as in {'beta': 0.99, 'gamma': 2.0}.")
    reading = take_reading_options(data, options)
    for option in options.keys() - set(Options._fields):
        raise unknown("fit_gmm option", option, (*Options._fields, *_OWN_OPTIONS))
    data, matrices = without_matrices(data)
    rows = read_series(as_frame(data, **reading), unit, time, frequency, where, needs_unit=False)
    rows.refuse_duplicates()
    refuse_lookalikes(rows)
    panel = rows.units.name is not None
    ways = () if cluster is None else group_names(cluster, CLUSTER)
    weight = weight or ("hac" if lags is not ... else CLUSTER if panel or ways else "robust")
    if weight not in WEIGHTS and column_name(rows.frame, weight) is not None:
        raise InputError(f"weight names the moments' covariance. To weight the rows, write weights={weight!r}.")
    check_choice("distribution", distribution, ("normal", "t"))
    if weight == DRISCOLL_KRAAY:
        rows.require_order("Driscoll-Kraay")
    elif weight == "hac" and rows.periods.name is not None and lags != 0:
        rows.require_order("The hac weight")
    if weight == CLUSTER and not (panel or ways):
        raise InputError("weight='cluster' needs clusters. Name their column with cluster=, or the units' with unit=.")
    if len(ways) > 2 or (ways and weight != CLUSTER):
        raise InputError("cluster takes one or two columns, and goes with weight='cluster' only.")
    selected = select(Selection(where, weights, ways), rows)

    chosen = Options(method, weight, None if lags is ... else lags, **options)
    with jax.enable_x64(True), using(backend):
        read, parameters = Reader(rows, {**matrices, **(columns or {})}), read_parameters(start, None, None, 1)
        point = parameters.starts[0]

        def rows_of_moments(theta: Array, values: Any) -> Array:
            with explained(f"The moment function {name_of(moments)!r}", hint=_HOW_TO_READ):
                return as_columns(moments, moments(parameters.present(theta), values))

        shape = jax.eval_shape(lambda theta: rows_of_moments(theta, read), point).shape
        if shape[:1] != (len(rows.unit),):
            raise wrong_shape(moments, shape, f"The data have {len(rows.unit):,} rows. {KEEP_THE_ROWS}")
        listed = [] if instruments is None else read.instruments(instruments)
        if chosen.suspect is not None:
            chosen = chosen._replace(suspect=suspect_places(chosen.suspect, listed, shape[1]))
        used, dropped = complete_rows(rows, read.needed, read.evaluator.variables, selected.left_out)
        order = np.flatnonzero(used)[np.lexsort((rows.step[used], rows.unit[used]))]
        groups = np.stack([codes[order] for codes in selected.codes.values()] or [rows.unit[order]], axis=1)
        labels = {
            CLUSTER: {"clusters": groups if len(ways) == 2 else groups[:, 0]},
            "hac": {"clusters": rows.unit[order], "periods": rows.step[order]},
            DRISCOLL_KRAAY: {"periods": rows.step[order]},
        }.get(weight, {})
        counted_by = {CLUSTER: list(groups.T), DRISCOLL_KRAAY: [rows.step[order]]}.get(weight, [])
        if (pieces := min((len(np.unique(codes)) for codes in counted_by), default=None)) == 1:
            raise InputError(ONE_CLUSTER)
        if weight == DRISCOLL_KRAAY and lags in (..., None):
            chosen = chosen._replace(lags=usual_bandwidth(pieces or 0))
        used_instruments = [each._replace(values=each.values[order]) for each in listed]
        sample = Sample(
            {name: column[order] for name, column in read.items()},
            accurate_instruments(used_instruments, shape[1], chosen, len(point)),
            None if selected.weights is None else selected.weights[order] / selected.weights[order].mean(),
            labels,
        )
        model = moment_model(
            name_of(moments),
            lambda theta, values: rows_of_moments(theta, Table(values)),
            parameters,
            sample,
            chosen,
            Structure(rows.unit[order], rows.step[order], ways),
        )
        if (np.diff(order) < 0).any() and (read or listed or labels) and model.holds_rows:
            raise InputError(
                "The moment function holds an array with an entry for each row, but the fit puts the rows in order of "
                "unit and time. Pass that array in columns={'name': array}, and read it as data['name']."
            )
        model, estimate, values, obstacle = accurate_search(model)
    cause = failure(estimate)
    if estimate.faults[NO_DERIVATIVE]:
        obstacle = where_the_derivative_fails(model, np.asarray(estimate.coef))
    if cause:
        last_seen = _last_seen(estimate, values, rows.frame.index[order])
        raise InputError(f"GMM found no estimate. {cause} {last_seen} {obstacle}".rstrip())
    if obstacle:
        raise InputError(f"GMM found no accurate estimate. {obstacle}")
    more = {"n_clusters": Diagnostic("Clusters", pieces)} if weight == CLUSTER else {}
    if distribution == "t":
        more[T_DF] = Diagnostic("Degrees of freedom of t", int(estimate.df))
    result = make_result(f"{method} GMM, {weight} weight", "", estimate, rows, used, dropped, more)
    variance = f"clustered by {' and '.join(ways) or 'unit'}" if weight == CLUSTER else weight
    if corrects_for_the_weight(method, chosen.windmeijer, is_overidentified(estimate)):
        variance += ", with Windmeijer's correction"
    notes = [f"Weighted by {selected.weights_name}."] * (selected.weights is not None)
    for j, own in enumerate(listed, 1):
        notes.append(f"Instruments{f' of equation {j}' * (len(listed) > 1)}: {listing(own.names, 20)}.")
    result = replace(result, variance=variance, notes=(*result.notes, *notes), _moments=model)
    if listed and values.shape[1] == 1:
        residuals = np.full(len(used), np.nan)
        residuals[order] = values[:, 0]
        result = replace(result, residuals=pd.Series(residuals, rows.frame.index, name="residual"))
    result = without_invalid_errors(result, estimate)
    few = {_FEW_FOR_THE_WEIGHT: weight == CLUSTER and (pieces or 0) < LEAST_CLUSTERS}
    return with_cautions(result, {**estimate.cautions, **few})


def _last_seen(estimate: Estimate, values: np.ndarray, index: pd.Index) -> str:
    point = listing(
        f"{name}={value:.4g}" for name, value in zip(estimate.names or (), np.asarray(estimate.coef), strict=True)
    )
    broken = index[~np.isfinite(values).all(1)]
    where = f", where the function is not finite in {counted(len(broken), 'row')}: {listing(broken, 5)}"
    return f"It stopped at {point}{where * bool(len(broken))}."
