"""`fit_gmm`: nonlinear GMM on a frame or file, with named parameters, leads and lags."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import EllipsisType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxpanel import gmm
from jaxpanel.core.declaration import CLUSTER, DRISCOLL_KRAAY, option_names
from jaxpanel.core.diagnostics import T_DF, Diagnostic
from jaxpanel.core.results import Estimate
from jaxpanel.core.retracing import afresh
from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.model import Needed, complete_rows
from jaxpanel.data.rows import Rows, read_rows
from jaxpanel.data.selection import Selection, group_names, select
from jaxpanel.errors import InputError, check_choice, unknown
from jaxpanel.fitting.result import FitResult, make_result, with_cautions
from jaxpanel.gmm.parameters import Parameters, read_parameters
from jaxpanel.inference.covariance import ONE_CLUSTER, usual_bandwidth
from jaxpanel.runtime.identity import by_value
from jaxpanel.runtime.kernels import Kernel, kernel_for
from jaxpanel.runtime.results import failure
from jaxpanel.runtime.specs import name_of
from jaxpanel.runtime.tracing import equations, explained


def fit_gmm(
    moments: Callable[[Any, Any], Any],
    data: Any,
    start: Mapping[str, float],
    *,
    unit: Any = None,
    time: Any = None,
    columns: Mapping[str, str] | None = None,
    method: str = "two_step",
    weight: str | None = None,
    lags: int | EllipsisType | None = ...,
    frequency: str | float | None = None,
    where: Any = None,
    weights: Any = None,
    cluster: Any = None,
    distribution: str = "normal",
    **options: Any,
) -> FitResult:
    """Estimate the parameters in `start` by GMM. Rows that lack something the moments read are dropped and counted.

    Args:
        moments: A function of `(theta, data)` that returns shape (n, q). theta is read by name or position, and
            `data[name]` is a column of the frame or an entry of `columns`.
        data: A frame or a path, as in `fit`.
        start: Each parameter's name and starting value.
        unit: The column that identifies units, if there are any.
        time: The column that identifies periods.
        columns: Further columns by their expressions, such as `{"growth": "lead(c) / c"}`.
        method: one_step, two_step, iterated or cue.
        weight: robust; cluster, by unit, the default if there are units; hac, within units; or
            driscoll-kraay, which is hac on the moments summed by period.
        lags: For those two. Giving it makes hac the default; None chooses them from the number of rows or periods.
        frequency: What one period is, as in `fit`.
        where: The subsample, as in `fit`.
        weights: Analytic weights, which multiply each row's moments.
        cluster: One or two columns to cluster by, in place of the unit.
        distribution: "normal", or "t" on the clusters or periods less one, or else the rows less the parameters.
        **options: Those of `gmm.solve`: bounds, starts, center, initial_weight, max_iterations.
    """
    if not isinstance(start, Mapping):
        raise InputError("start must name the parameters, as in {'beta': 0.99, 'gamma': 2.0}.")
    allowed = [
        name for name in option_names(gmm.solve) if name not in ("data", "start", "clusters", "periods", "names")
    ]
    for option in options.keys() - set(allowed):
        raise unknown("fit_gmm option", option, allowed)
    rows = read_rows(data, unit, time, needs_unit=False, frequency=frequency)
    rows.refuse_duplicates()
    panel = rows.units.name is not None
    ways = () if cluster is None else group_names(cluster, CLUSTER)
    weight = weight or ("hac" if lags is not ... else CLUSTER if panel or ways else "robust")
    check_choice("distribution", distribution, ("normal", "t"))
    if weight == DRISCOLL_KRAAY:
        rows.require_order("Driscoll-Kraay")
    elif weight == "hac" and rows.periods.name is not None:
        rows.warn_of_doubt()
    if weight == CLUSTER and not (panel or ways):
        raise InputError("weight='cluster' needs clusters. Name their column with cluster=, or the units' with unit=.")
    if len(ways) > 2 or (ways and weight != CLUSTER):
        raise InputError("cluster takes one or two columns, and goes with weight='cluster' only.")
    selected = select(Selection(where, weights, ways), rows)

    options = {"method": method, "weight": weight, "lags": None if lags is ... else lags, **options}
    with jax.enable_x64(True):
        read, parameters = _Columns(rows, columns or {}), read_parameters(start, None, None, 1)
        point = parameters.starts[0]

        def rows_of_moments(theta: Array, values: Any) -> Array:
            with explained(f"The moment function {name_of(moments)!r}"):
                return jnp.asarray(moments(parameters.present(theta), values), float)

        shape = jax.eval_shape(lambda theta: rows_of_moments(theta, read), point).shape
        if shape[:1] != (len(rows.unit),):
            raise InputError(
                f"The moment function returned shape {shape}. It must be (n, q), with a row for each of the "
                f"{len(rows.unit):,} rows."
            )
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
            options["lags"] = usual_bandwidth(pieces or 0)
        values: Any = {name: column[order] for name, column in read.items()}
        function: Callable[[Array, Any], Array] = rows_of_moments
        if selected.weights is not None:
            function = partial(_weighted, rows_of_moments)
            values = values, selected.weights[order] / selected.weights[order].mean()
        with explained(f"GMM on the moment function {name_of(moments)!r}", own=True):
            estimate = _solve(function, parameters, values, labels, options)
    if cause := failure(estimate):
        raise InputError(f"GMM found no estimate. {cause}")
    more = {"n_clusters": Diagnostic("Clusters", pieces)} if weight == CLUSTER else {}
    if distribution == "t":
        more[T_DF] = Diagnostic("Degrees of freedom of t", len(order) - len(point) if pieces is None else pieces - 1)
    result = make_result(f"{method} GMM, {weight} weight", "", estimate, rows, used, dropped, more)
    variance = f"clustered by {' and '.join(ways) or 'unit'}" if weight == CLUSTER else weight
    notes = [f"Weighted by {selected.weights_name}."] * (selected.weights is not None)
    return with_cautions(replace(result, variance=variance, notes=(*result.notes, *notes)), estimate.cautions)


def _weighted(moments: Callable[[Array, Any], Array], theta: Array, values: tuple[Any, Array]) -> Array:
    return (moments(theta, values[0]).T * values[1]).T


def _solve(
    moments: Callable[[Array, Any], Array], parameters: Parameters, values: Any, labels: Any, options: Mapping[str, Any]
) -> Estimate:
    """Only the user's moments are traced on every call. Their identity names the solver's trace."""
    point, names = parameters.starts[0], parameters.names or ()
    traced = Kernel(moments, point, values)
    evaluate = jaxpr_as_fun(traced.closed)

    def as_traced(theta: Any, values: Any) -> Array:
        return evaluate(jnp.asarray(theta), *jax.tree.leaves(values))[0]

    def solve(point: Array, values: Any, labels: Any) -> Estimate:
        return gmm.solve(as_traced, values, point, names=names, **labels, **options)

    kernels = [traced]
    if any(equation.primitive.name.startswith("custom_") for equation in equations(traced.closed.jaxpr)):
        # A rule for a derivative is in no trace until that derivative is taken.
        slopes = jax.jacfwd(as_traced)
        with afresh():
            kernels += [Kernel(derivative, point, values) for derivative in (slopes, jax.jacfwd(slopes))]
    given = by_value(dict(options))
    reusable = given is not None and all(kernel.reusable for kernel in kernels)
    call = ("gmm", names, given, *(kernel.identity for kernel in kernels)) if reusable else None
    return kernel_for(call, solve, point, values, labels)(point, values, labels)


class _Columns(dict[str, np.ndarray]):
    """Evaluates a column when the moment function first asks for it, which shows what that function reads."""

    def __init__(self, rows: Rows, definitions: Mapping[str, str]) -> None:
        super().__init__()
        self.evaluator, self.definitions = Evaluator(rows), definitions
        self.needed: list[Needed] = []

    def __missing__(self, name: str) -> Any:
        expression = self.definitions.get(name)
        tree = self.evaluator.parse(expression or f"`{name}`")
        refusal = f"The moment function reads {name!r}, which is not one numeric column. Code it as numbers."
        self[name] = values = self.evaluator.numbers(tree, refusal)
        self.needed.append(Needed(expression or name, tree, values))
        return values

    def __getitem__(self, name: str) -> Any:
        return jnp.asarray(super().__getitem__(name))
