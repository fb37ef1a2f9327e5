"""`fit`: a formula and a frame or file, through any estimator, to a labelled result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpanel.core.results import Estimate, Test
from jaxpanel.core.sharing import sharing
from jaxpanel.errors import InputError, counted, warn
from jaxpanel.estimators.registry import REGISTRY, Entry
from jaxpanel.fitting import diagnosis, kernels
from jaxpanel.fitting.layout import Layout
from jaxpanel.fitting.model import NO_EQUATION
from jaxpanel.fitting.preparation import prepare
from jaxpanel.fitting.result import FitResult, Origin, make_result
from jaxpanel.fitting.rows import read_rows
from jaxpanel.montecarlo.specs import Estimator, name_of, option_names, resolve_estimator
from jaxpanel.montecarlo.tracing import explained

_FEW_UNITS = 10


def fit(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    estimator: str | Callable[..., Any] = "fe",
    time_effects: bool = False,
    **options: Any,
) -> FitResult:
    """Estimate a model such as "y ~ lag(y) + log(x) + C(sector) + [price ~ cost]".

    data: a pandas or polars frame, or the path of a CSV, Parquet, Stata or Excel file.
    unit, time: column names; leave them out for a frame indexed by (unit, time). For a pseudo panel the
        unit is the cohort.
    estimator: a name from `jaxpanel list`, or any function of a Panel. Other keywords are its options;
        `instruments` lists outside instruments, as terms.
    """
    instruments = options.pop("instruments", ())
    chosen = resolve_estimator(estimator, None, options | ({"time_effects": True} if time_effects else {}))
    name = name_of(chosen.function)
    built_in = name in REGISTRY and REGISTRY[name].function is chosen.function
    entry = REGISTRY[name] if built_in else Entry(chosen.function, invariant="keeps")
    rows = read_rows(data, unit, time)
    with jax.enable_x64(True):
        origin = prepare(formula, rows, instruments, chosen, entry, name if built_in else None)
        estimate, companions = _run(origin.estimator, entry, origin.layout.data)
    if cause := kernels.failure(estimate):
        unit_effects = entry.invariant == "refuses" and entry.layout != "cells"
        terms = diagnosis.collinear_terms(origin.model, unit_effects, bool(chosen.options.get("time_effects")))
        raise InputError(
            f"{name} cannot be computed: {terms}" if terms and built_in else f"{name} cannot be computed. {cause}"
        )
    result = _result(name, formula, estimate, companions, origin)
    cautions = [entry.caveat] * bool(entry.caveat) + _cautions(result, chosen, entry)
    for caution in cautions:
        warn(caution)
    return replace(result, notes=(*result.notes, *cautions))


def _run(chosen: Estimator, entry: Entry, data: Any) -> tuple[Estimate | Test, dict[str, Test]]:
    companions = {
        prefix: Estimator(prefix, test, chosen.options)
        for prefix, test in entry.companions.items()
        if chosen.options.keys() <= set(option_names(test))
    }

    def everything(data: Any) -> tuple[Estimate | Test, dict[str, Test]]:
        with sharing(), explained(f"The estimator {chosen.label!r}"):
            result = kernels.named(chosen.label, chosen(data, jax.random.key(0) if chosen.takes_key else None), data)
            return result, {prefix: test(data) for prefix, test in companions.items()}

    return kernels.run([chosen.function, chosen.options], everything, data)


def _result(
    name: str, formula: str, estimate: Estimate | Test, companions: Mapping[str, Test], origin: Origin
) -> FitResult:
    model, layout = origin.model, origin.layout
    details = getattr(estimate, "details", {})
    used = model.complete.copy()
    if "used" in details:
        used[layout.rows] = details["used"].ravel()[layout.places]
    residuals = None
    if "residuals" in details:
        residuals = np.full(len(used), np.nan)
        residuals[layout.rows] = details["residuals"].ravel()[layout.places]
        residuals[~used] = np.nan
    stats = dict(details.get("stats", {}))
    for prefix, test in companions.items():
        figures = (np.nan, np.nan) if kernels.failure(test) else (test.statistic, test.p_value)
        stats |= dict(zip((prefix, f"{prefix}_p_value"), figures, strict=True))
    if "objectives" in details:
        stats["objectives"] = details["objectives"]
    dropped = {**model.dropped, NO_EQUATION: int(model.complete.sum() - used.sum())}
    result = make_result(name, formula, estimate, model.rows, used, dropped, stats)
    effects = getattr(estimate, "time_effects", None)
    notes = result.notes
    if effects is not None and not effects.ok:
        notes, effects = (
            (*notes, "The time effects are allowed for, but not all are identified, so they are not shown."),
            None,
        )
    return replace(
        result,
        notes=notes,
        residuals=None if residuals is None else pd.Series(residuals, model.rows.frame.index, name="residual"),
        time_effects=None if effects is None else _effects_frame(effects, layout, model.rows.periods.name),
        _origin=origin._replace(details={key: value for key, value in details.items() if key.startswith("unit_")}),
    )


def _effects_frame(effects: Estimate, layout: Layout, time: Any) -> pd.DataFrame:
    labels = [layout.periods[int(name.removeprefix("phi_")) - 1] for name in effects.names or ()]
    return pd.DataFrame(
        {"estimate": effects.coef, "std_error": np.sqrt(np.diag(effects.cov))}, pd.Index(labels, name=time)
    )


def _cautions(result: FitResult, chosen: Estimator, entry: Entry) -> list[str]:
    stats, cautions = result.stats, []
    classical = chosen.options.get("vcov") == "classical"
    if result.n_units < _FEW_UNITS and not classical and entry.layout != "cells" and len(result.params):
        cautions.append(
            f"With only {counted(result.n_units, 'cluster')} (units), standard errors that rest on their "
            "spread are unreliable."
        )
    if stats.get("n_instruments", 0) > result.n_units:
        cautions.append(
            f"There are {stats['n_instruments']} instruments for {result.n_units} units, which biases the estimates. "
            "Use collapse=true or fewer lags."
        )
    if stats.get("minima_disagree"):
        cautions.append(
            "Another minimum fits nearly as well with different slopes: the model may not be globally identified."
        )
    if chosen.options.get("variance") == "published":
        cautions.append("The published variance of bcbod is too small. Use variance=joint.")
    if stats.get("negative") and stats.get("p_value") is None:
        cautions.append("The Hausman statistic is negative, so it has no p-value. Use pseudo-wald.")
    return cautions
