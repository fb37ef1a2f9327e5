"""`fit`: a formula and a frame or file, through any estimator, to a labelled result."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpanel.core.results import Estimate, Test, as_names
from jaxpanel.core.sharing import sharing
from jaxpanel.errors import InputError, counted, listing, warn
from jaxpanel.estimators.registry import REGISTRY, Entry
from jaxpanel.fitting import diagnosis, kernels
from jaxpanel.fitting.formula import lag_of, same_term, split_formula
from jaxpanel.fitting.layout import MOST_PERIOD_EFFECTS, Layout, lay_out, sources
from jaxpanel.fitting.model import NO_EQUATION, Model, build_model, term_names
from jaxpanel.fitting.result import FitResult, Origin, make_result
from jaxpanel.fitting.rows import Rows, read_rows
from jaxpanel.montecarlo.specs import Estimator, name_of, option_names, resolve_estimator, split_list
from jaxpanel.montecarlo.tracing import explained

_FEW_UNITS = 10
_ONE_ROW_IS_ENOUGH = ("pooled", "between")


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
    instruments = _listed(options.pop("instruments", ()))
    chosen = resolve_estimator(estimator, None, options | ({"time_effects": True} if time_effects else {}))
    name = name_of(chosen.function)
    built_in = name in REGISTRY and REGISTRY[name].function is chosen.function
    entry = REGISTRY[name] if built_in else Entry(chosen.function, invariant="keeps")
    rows = read_rows(data, unit, time)
    with jax.enable_x64(True):
        if entry.layout == "cells":
            model, layout = _pseudo_panel(formula, rows, instruments)
        else:
            rows.refuse_duplicates()
            model = build_model(formula, rows, instruments)
            layout = _panel(model, entry, chosen, name if built_in else None)
        chosen = replace(chosen, options=_options(chosen, entry, model, built_in))
        estimate, companions = _run(chosen, entry, layout.data)
    if cause := kernels.failure(estimate):
        unit_effects = entry.invariant == "refuses" and entry.layout != "cells"
        terms = diagnosis.collinear_terms(model, unit_effects, bool(chosen.options.get("time_effects")))
        raise InputError(
            f"{name} cannot be computed: {terms}" if terms and built_in else f"{name} cannot be computed. {cause}"
        )
    result = _result(name, formula, estimate, companions, Origin(model, layout, chosen))
    cautions = [entry.caveat] * bool(entry.caveat) + _cautions(result, chosen, entry)
    for caution in cautions:
        warn(caution)
    return replace(result, notes=(*result.notes, *cautions))


def _listed(names: Any) -> list[str]:
    return split_list(names) if isinstance(names, str) else list(as_names(names))


def _panel(model: Model, entry: Entry, chosen: Estimator, name: str | None) -> Layout:
    """The layout that this estimator needs, after the checks that can name a term. `name` is a built-in's."""
    rows, kind = model.rows, entry.layout
    if kind == "rows":
        kind = "calendar" if chosen.options.get("trend") else "periods" if chosen.options.get("time_effects") else kind
    if kind == "calendar" and name:
        rows.require_order(name)
    elif kind == "periods" and rows.periods.name is None:
        rows.require_order(f"{name} with time effects" if entry.layout == "rows" else str(name))
    if name and name not in _ONE_ROW_IS_ENOUGH and np.bincount(rows.unit[model.complete]).max() == 1:
        raise InputError(
            f"Each of the {counted(int(model.complete.sum()), 'unit')} is seen only "
            f"once{' with every term' * bool(model.dropped)}, and "
            f"{name} needs units with several periods. Check the unit column, or use pooled."
        )
    invariant = () if entry.invariant == "keeps" else diagnosis.invariant_terms(model)
    if invariant and entry.invariant == "refuses":
        raise InputError(
            f"{name} cannot estimate {listing(invariant)}: constant within every unit (time-invariant), and "
            "so absorbed "
            "by the unit effects. Drop from the formula, or use fef, which estimates such terms."
        )
    layout = lay_out(model, kind, invariant)
    if chosen.options.get("time_effects") and layout.data.T > MOST_PERIOD_EFFECTS:
        raise InputError(
            f"Time effects are limited to {MOST_PERIOD_EFFECTS:,} periods, not {layout.data.T:,}. Use a "
            "coarser time column."
        )
    return layout


def _pseudo_panel(formula: str, rows: Rows, instruments: list[str]) -> tuple[Model, Layout]:
    """Lags here are of the cohort's mean outcome, so they are taken out of the formula, which is about people."""
    parts = split_formula(formula)
    if instruments or parts.instruments:
        raise InputError("The pseudo-panel estimators take no instruments: the cohorts serve as such. Remove them.")
    if rows.periods.name is None:
        rows.require_order("A pseudo panel")
    terms = [term.strip() for term in re.split(r"\+(?![^(]*\))", parts.regressors)]
    lags = {
        lag_of(term)[1]: term
        for term in terms
        if lag_of(term)[1] and same_term(lag_of(term)[0]) == same_term(parts.outcome)
    }
    others = [term for term in terms if term not in lags.values()]
    if sorted(lags) != list(range(1, len(lags) + 1)) or any(
        re.search(r"\b(lag|lead|diff)\(", term) for term in (parts.outcome, *others)
    ):
        raise InputError(
            "In a pseudo panel only the outcome can be lagged, as lag(y), lag(y, 2), ... with none left out."
        )
    if lags:
        rows.require_order("A lag")
    # Without other regressors a stand-in column carries the rows through, and is then removed.
    model = build_model(f"{parts.outcome} ~ {' + '.join(others) or f'I(0 * {parts.outcome})'}", rows, [])
    model = model if others else replace(model, regressors={})
    layout = lay_out(model, "cells")
    if len(lags) >= len(layout.periods):
        raise InputError(f"{len(lags)} lags use up all {len(layout.periods)} periods. Use fewer.")
    names = (*(lags[lag] for lag in sorted(lags)), *layout.data.names)
    return model, layout._replace(data=replace(layout.data, names=names, y_lags=len(lags)))


def _options(chosen: Estimator, entry: Entry, model: Model, built_in: bool) -> dict[str, Any]:
    options, accepted = {**entry.fit_options, **chosen.options}, option_names(chosen.function)
    if "intercept" in accepted:
        options.setdefault("intercept", model.intercept)
    if model.endogenous and "endogenous" in accepted:
        options["endogenous"] = (*_listed(options.get("endogenous", ())), *model.endogenous)
    if not built_in:
        return options
    if model.instruments and "endogenous" not in accepted:
        raise InputError(f"{chosen.label} takes no instruments. Remove them, or use fe, fd, pooled or fef-iv.")
    if model.instruments and chosen.function is REGISTRY["ht"].function:
        raise InputError(
            "ht makes its own instruments from the exogenous terms. Name only endogenous=, or use ht-modified."
        )
    if (
        model.instruments
        and not options.get("endogenous")
        and entry.invariant != "separates"
        and "lags" not in accepted
    ):
        raise InputError(
            "There are instruments but no endogenous term. Name it with endogenous=, or write [x ~ z] in the formula."
        )
    variables = sources(model, tuple(model.regressors))[0] if "lags" in accepted else []
    for option in ("endogenous", "predetermined", "subset"):
        if options.get(option):
            options[option] = term_names(_listed(options[option]), model.regressors, variables)
    return options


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
