"""`fit_gmm`: nonlinear GMM on a frame or file, with named parameters, leads and lags."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpanel import gmm
from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, counted, unknown, warn
from jaxpanel.fitting import kernels
from jaxpanel.fitting.formula import evaluate
from jaxpanel.fitting.model import complete_rows
from jaxpanel.fitting.result import FitResult, make_result
from jaxpanel.fitting.rows import Rows, read_rows
from jaxpanel.gmm.parameters import read_parameters
from jaxpanel.montecarlo.specs import name_of, option_names
from jaxpanel.montecarlo.tracing import explained


def fit_gmm(
    moments: Callable[[Any, Any], Any],
    data: Any,
    start: Mapping[str, float],
    *,
    unit: Any = None,
    time: Any = None,
    columns: Mapping[str, str] | None = None,
    weight: str | None = None,
    **options: Any,
) -> FitResult:
    """Estimate the parameters in `start` from `moments(theta, data)`, which returns shape (n, q).

    theta is read by name or position, and data[name] is a column, or an entry of `columns` such as
    {"growth": "lead(c) / c"}. Rows that lack a column which the function reads are dropped and counted.
    weight: robust, cluster (by unit; the default if there are units) or hac (within units, with `lags`).
    The other options are those of `gmm.solve`: method, lags, bounds, starts, center, initial_weight.
    """
    if not isinstance(start, Mapping):
        raise InputError("start must name the parameters, as in {'beta': 0.99, 'gamma': 2.0}.")
    allowed = [
        name for name in option_names(gmm.solve) if name not in ("data", "start", "clusters", "periods", "names")
    ]
    for option in options.keys() - set(allowed):
        raise unknown("fit_gmm option", option, allowed)
    rows = read_rows(data, unit, time, needs_unit=False)
    rows.refuse_duplicates()
    panel = rows.units.name is not None
    weight = weight or ("hac" if "lags" in options else "cluster" if panel else "robust")
    if weight == "cluster" and not panel:
        raise InputError("weight='cluster' clusters by unit. Name that column with unit=.")

    with jax.enable_x64(True), explained(f"The moment function {name_of(moments)!r}"):
        read = _Columns(rows, columns or {})
        first = read_parameters(start, None, None, 1)
        shape = np.shape(moments(first.present(first.starts[0]), read))
        if shape[:1] != (len(rows.unit),):
            raise InputError(
                f"The moment function returned shape {shape}. It must be (n, q), with a row for each of the "
                f"{len(rows.unit):,} rows."
            )
        used, dropped = complete_rows(rows, read.by_expression, read.variables)
        order = np.flatnonzero(used)[np.lexsort((rows.step[used], rows.unit[used]))]
        labels = {
            "cluster": {"clusters": rows.unit[order]},
            "hac": {"clusters": rows.unit[order], "periods": rows.step[order]},
        }

        def solve(values: Mapping[str, Any], labels: Mapping[str, Any], point: Any) -> Estimate:
            return gmm.solve(moments, values, dict(zip(start, point, strict=True)), weight=weight, **labels, **options)

        values = {name: column[order] for name, column in read.items()}
        estimate = kernels.run(
            [moments, list(start), weight, options], solve, values, labels.get(weight, {}), first.starts[0]
        )
    if cause := kernels.failure(estimate):
        raise InputError(f"GMM found no estimate. {cause}")
    result = make_result(
        f"{options.get('method', 'two_step')} GMM, {weight} weight", "", estimate, rows, used, dropped, {}
    )
    cautions = []
    if result.stats.get("at_bound"):
        cautions.append(
            f"{counted(result.stats['at_bound'], 'parameter')} ended on a bound, where standard errors and J "
            "are not valid."
        )
    if (redundant := (shape[1:] or (1,))[0] - result.stats["moments_used"]) > 0:
        cautions.append(
            f"{counted(redundant, 'moment')} left out of the weight: redundant, or more than the clusters can support."
        )
    for caution in cautions:
        warn(caution)
    return replace(result, notes=(*result.notes, *cautions))


class _Columns(dict[str, np.ndarray]):
    """Evaluates a column when the moment function first asks for it, which shows what that function reads."""

    def __init__(self, rows: Rows, definitions: Mapping[str, str]) -> None:
        super().__init__()
        self.rows, self.definitions = rows, definitions
        self.by_expression: dict[str, np.ndarray] = {}
        self.variables: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        expression = self.definitions.get(name)
        terms = evaluate(f"I({expression})" if expression else name if name.isidentifier() else f"`{name}`", self.rows)
        if len(terms.columns) != 1 or any("[T." in term for term in terms.columns):
            raise InputError(
                f"The moment function reads {name!r}, which is not one numeric column. Code it as numbers."
            )
        (values,) = terms.columns.values()
        self[name] = self.by_expression[expression or name] = values
        self.variables |= terms.variables
        return values

    def __getitem__(self, name: str) -> Any:
        return jax.numpy.asarray(super().__getitem__(name))
