"""`fit_gmm`: nonlinear GMM on a frame or file, with named parameters, leads and lags."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from types import EllipsisType
from typing import Any, get_args

import jax
import numpy as np
import pandas as pd

from jaxpanel.core.array_types import Numbers
from jaxpanel.core.declaration import CLUSTER
from jaxpanel.core.diagnostics import T_DF, Diagnostic
from jaxpanel.core.results import Estimate
from jaxpanel.data.lookalikes import refuse_lookalikes
from jaxpanel.data.reading.frames import DataSource, as_frame, take_reading_options
from jaxpanel.data.rows import Rows
from jaxpanel.data.selection import GroupNames, RowValues, Selection, group_names, select
from jaxpanel.data.stacked import read_series
from jaxpanel.errors import InputError, check_choice, counted, listing, unknown
from jaxpanel.fitting.labelling import make_result, with_cautions, with_notes
from jaxpanel.fitting.moments.accuracy import accurate_search
from jaxpanel.fitting.moments.data import Definition, InstrumentSpec, Reader, without_matrices
from jaxpanel.fitting.moments.dependence import read_weight
from jaxpanel.fitting.moments.derivatives import where_the_derivative_fails
from jaxpanel.fitting.moments.model import MomentModel, Options
from jaxpanel.fitting.moments.preparation import Prepared, prepare
from jaxpanel.fitting.panels.standard_errors import without_invalid_errors
from jaxpanel.fitting.result import FitResult
from jaxpanel.gmm.parameters import read_parameters
from jaxpanel.gmm.problem import MomentFunction
from jaxpanel.gmm.solver import NO_DERIVATIVE, corrects_for_the_weight, is_overidentified
from jaxpanel.gmm.steps import Method
from jaxpanel.inference.influence import Distribution
from jaxpanel.inference.moments import MomentWeight
from jaxpanel.runtime.backends.choice import Backend, using
from jaxpanel.runtime.calls.results import failure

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
    weight: MomentWeight | None = None,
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
    check_choice("distribution", distribution, get_args(Distribution))
    data, matrices = without_matrices(data)
    rows = read_series(as_frame(data, **reading), unit, time, frequency, where, needs_unit=False)
    rows.refuse_duplicates()
    refuse_lookalikes(rows)
    ways = () if cluster is None else group_names(cluster, CLUSTER)
    given_lags = None if lags is ... else lags
    weight_kind = read_weight(rows, weight, lags is not ..., given_lags, ways)
    solver_options = Options(method, weight_kind, given_lags, **options)
    selected = select(Selection(where, weights, ways), rows)

    with jax.enable_x64(True), using(backend):
        reader = Reader(rows, {**matrices, **(columns or {})})
        parameters = read_parameters(start, None, None, 1)
        prepared = prepare(moments, parameters, reader, instruments, selected, solver_options)
        model, estimate, values, obstacle = accurate_search(prepared.model)
    _refuse_if_failed(model, estimate, values, obstacle, rows.frame.index[prepared.order])
    result = _labelled(prepared._replace(model=model), estimate, rows, distribution)
    if selected.weights is not None:
        result = with_notes(result, f"Weighted by {selected.weights_name}.")
    result = with_notes(result, *_instrument_notes(prepared.instrument_names))
    if prepared.instrument_names and values.shape[1] == 1:
        residuals = np.full(len(rows.unit), np.nan)
        residuals[prepared.order] = values[:, 0]
        result = replace(result, residuals=pd.Series(residuals, rows.frame.index, name="residual"))
    variance, _, groups = prepared.dependence
    cautions = {**estimate.cautions, **variance.cautions_for(groups, _FEW_FOR_THE_WEIGHT)}
    return with_cautions(without_invalid_errors(result, estimate), cautions)


def _refuse_if_failed(
    model: MomentModel, estimate: Estimate, values: np.ndarray, obstacle: str, index: pd.Index
) -> None:
    """Refuse a failed or inaccurate estimate. `values` are the function's there, for the rows with this index."""
    cause = failure(estimate)
    if estimate.faults[NO_DERIVATIVE]:
        obstacle = where_the_derivative_fails(model, np.asarray(estimate.coef))
    if cause:
        raise InputError(f"GMM found no estimate. {cause} {_last_seen(estimate, values, index)} {obstacle}".rstrip())
    if obstacle:
        raise InputError(f"GMM found no accurate estimate. {obstacle}")


def _labelled(prepared: Prepared, estimate: Estimate, rows: Rows, distribution: str) -> FitResult:
    options = prepared.model.options
    stats = {}
    if options.weight == CLUSTER:
        stats["n_clusters"] = Diagnostic("Clusters", prepared.dependence.groups)
    if distribution == "t":
        stats[T_DF] = Diagnostic("Degrees of freedom of t", int(estimate.df))
    title = f"{options.method} GMM, {options.weight} weight"
    result = make_result(title, "", estimate, rows, prepared.used, prepared.dropped, stats)
    variance = prepared.dependence.variance.label
    if corrects_for_the_weight(options.method, options.windmeijer, is_overidentified(estimate)):
        variance += ", with Windmeijer's correction"
    return replace(result, variance=variance, _moments=prepared.model)


def _instrument_notes(names_by_equation: Sequence[Sequence[str]]) -> list[str]:
    if len(names_by_equation) == 1:
        return [f"Instruments: {listing(names_by_equation[0], 20)}."]
    return [f"Instruments of equation {j}: {listing(names, 20)}." for j, names in enumerate(names_by_equation, 1)]


def _last_seen(estimate: Estimate, values: np.ndarray, index: pd.Index) -> str:
    point = listing(
        f"{name}={value:.4g}" for name, value in zip(estimate.names or (), np.asarray(estimate.coef), strict=True)
    )
    broken = index[~np.isfinite(values).all(1)]
    if not len(broken):
        return f"It stopped at {point}."
    rows = f"{counted(len(broken), 'row')}: {listing(broken, 5)}"
    return f"It stopped at {point}, where the function is not finite in {rows}."
