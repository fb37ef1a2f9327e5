"""Gives an estimator what it needs of a formula: its layout of the data, and its options in the model's terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpanel.core.declaration import (
    ABSORB,
    CLUSTER,
    PERIOD_DUMMIES,
    PERIOD_TERMS,
    WEIGHTS,
    Needs,
    Options,
    has_time_effects,
    named_columns,
    needs_of,
    strictest,
)
from jaxpanel.core.results import Estimate, Test, as_names
from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.formula.lineage import is_shifted, lineage_of
from jaxpanel.data.formula.terms import Term
from jaxpanel.data.formula.text import as_written, split_formula
from jaxpanel.data.lookalikes import refuse_lookalikes
from jaxpanel.data.model import Model, build_model
from jaxpanel.data.redundancy import (
    Reason,
    RemovedEffects,
    invariant_terms,
    period_dummies,
    period_terms,
    redundant_columns,
    without_redundant,
)
from jaxpanel.data.rows import Rows
from jaxpanel.data.selection import Selection, column_key, group_names, refuse_absorbed_slopes
from jaxpanel.data.sources import term_names
from jaxpanel.errors import InputError, counted, listing
from jaxpanel.estimators.registry import REGISTRY
from jaxpanel.fitting.layout import MOST_PERIOD_EFFECTS, Layout, filled, lay_out, placed
from jaxpanel.fitting.origin import Origin, effects_of
from jaxpanel.fitting.panels.flagged_dummies import next_model
from jaxpanel.runtime.calls.options import split_list
from jaxpanel.runtime.specs import Estimator, name_of


def prepare(formula: str, rows: Rows, instruments: Any, where: Any, estimator: Estimator) -> Origin:
    """Return the formula's model on these rows, laid out for the estimator, with its options in the model's terms."""
    selection = _selection(estimator, where, rows)
    if estimator.needs.layout == "cells":
        refuse_lookalikes(rows)
        model, layout = _pseudo_panel(formula, rows, _listed(instruments), selection)
    else:
        rows.refuse_duplicates()
        refuse_lookalikes(rows)
        variables = _variables_in_options(estimator)
        model = replace(build_model(formula, rows, _listed(instruments), selection), variables=variables)
        _refuse_unwanted_instruments(model, estimator)
        model, layout = _panel(model, estimator)
    return _origin(model, layout, estimator)


def _selection(estimator: Estimator, where: Any, rows: Rows) -> Selection:
    """Return what the fit reads beside its formula: `where`, and the columns that the estimator's options name."""
    columns_by_option = named_columns(estimator.function, estimator.options)
    groups: list[str] = []
    for option, value in columns_by_option.items():
        if option in (CLUSTER, ABSORB):
            groups += group_names(value, option)
    numbers = [
        _one_name(option, value)
        for option, value in columns_by_option.items()
        if option not in (CLUSTER, ABSORB, WEIGHTS)
    ]
    for group in group_names(columns_by_option.get(ABSORB, ()), ABSORB):
        refuse_absorbed_slopes(group, rows)
    return Selection(where, columns_by_option.get(WEIGHTS), tuple(groups), tuple(numbers))


def _variables_in_options(estimator: Estimator) -> tuple[str, ...]:
    """Return the expressions in those options that the estimator declares to name variables."""
    variables = []
    for option in estimator.needs.variables:
        variables += _listed(estimator.options.get(option) or ())
    return tuple(variables)


def _refuse_unwanted_instruments(model: Model, estimator: Estimator) -> None:
    if model.instruments and not estimator.needs.instruments:
        able = [name for name, function in REGISTRY.items() if needs_of(function).instruments]
        raise InputError(
            f"{estimator.label} takes no instruments. Remove them, or use one of {listing(able)}. A function of your "
            "own that reads panel.instruments says so by @jp.estimator(instruments=True)."
        )


def without_flagged(origin: Origin, estimator: Estimator, result: Estimate | Test) -> Origin | None:
    """Return the fit to try next, without dummies that the estimator's transformation made collinear; or None."""
    model = next_model(origin, result, flagged_columns(origin, result))
    if model is origin.model:
        return None
    model, layout = _panel(model, estimator)
    return _origin(model, layout, estimator)


def flagged_columns(origin: Origin, result: Estimate | Test) -> dict[str, Reason]:
    """Return the regressors that the result flags as collinear, each with the reason to give the user."""
    if not isinstance(result, Estimate) or np.shape(result.collinear) != np.shape(result.coef):
        return {}
    estimator = origin.estimator
    absorbed = named_columns(estimator.function, estimator.options).get(ABSORB)
    if absorbed:
        reason = Reason(f"collinear once {listing(absorbed)} is absorbed")
    else:
        reason = Reason(f"collinear once {name_of(estimator.function)} has transformed the data")
    flags = zip(result.names or (), result.collinear, strict=True)
    return {name: reason for name, flag in flags if flag and name in origin.model.regressors}


def _origin(model: Model, layout: Layout, estimator: Estimator) -> Origin:
    return Origin(model, layout, replace(estimator, options=_options(estimator, model)))


def require_periods(rows: Rows, name: str, needs: Needs, options: Options) -> None:
    """Refuse rows that do not show the periods, or their order, where the estimator has declared that it needs them."""
    kind = needs.layout_with(options)
    if needs.declared and (kind == "calendar" or (kind == "periods" and rows.periods.name is None)):
        rows.require_order(name if kind == needs.layout else f"{name} with these options")


def _one_name(option: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{option} takes the name of a column, or an expression. Add yours to the data.")
    return value


def _listed(names: Any) -> list[str]:
    return split_list(names) if isinstance(names, str) else list(as_names(names))


def _panel(model: Model, estimator: Estimator) -> tuple[Model, Layout]:
    """Return the model without its redundant dummies, and its layout for this estimator."""
    name = name_of(estimator.function)
    needs = estimator.needs
    layout = placed(model, _layout_kind(model.rows, estimator))
    _check_periods(layout, model, estimator)
    invariant = () if needs.invariant == "keeps" else invariant_terms(model)
    if any(column.optional for column in model.regressors.about.values()):
        model = without_redundant(model, _redundant(model, estimator, invariant))
        invariant = tuple(term for term in invariant if term in model.regressors)
    if invariant and needs.invariant == "refuses":
        raise InputError(
            f"{name} cannot estimate {listing(invariant)}: constant within every unit (time-invariant), and so "
            "absorbed by the unit effects. Drop from the formula, or use fef, which estimates such terms."
        )
    return model, filled(layout, model, invariant)


def _layout_kind(rows: Rows, estimator: Estimator) -> str:
    """Return the strictest layout that the estimator or its tests need, or refuse rows that cannot give it."""
    name = name_of(estimator.function)
    needs = estimator.needs
    options = estimator.options
    require_periods(rows, name, needs, options)
    kinds = [needs.layout_with(options)]
    for stat, test in needs.companions_with(options).items():
        test_needs = needs_of(test)
        require_periods(rows, f"{name}'s test {stat}", test_needs, options)
        kinds.append(test_needs.layout_with(options))
    return strictest(*kinds)


def _check_periods(layout: Layout, model: Model, estimator: Estimator) -> None:
    """Refuse a panel with too few periods for the estimator, or too many for time effects."""
    if not estimator.needs.single_period and len(layout.places) == len(layout.units):
        seen = "once with every term" if model.dropped else "once"
        raise InputError(
            f"Each of the {counted(len(layout.units), 'unit')} is seen only {seen}, and "
            f"{name_of(estimator.function)} needs units with several periods. Check the unit column, or use pooled."
        )
    if has_time_effects(estimator.options) and len(layout.periods) > MOST_PERIOD_EFFECTS:
        raise InputError(
            f"Time effects are limited to {MOST_PERIOD_EFFECTS:,} periods, not {len(layout.periods):,}. Use a "
            "coarser time column."
        )


def _redundant(model: Model, estimator: Estimator, invariant: tuple[str, ...]) -> dict[str, Reason]:
    effects = effects_of(estimator)
    if estimator.needs.invariant != "separates":
        return redundant_columns(model, list(model.regressors), effects)
    varying = [name for name in model.regressors if name not in invariant]
    within = redundant_columns(model, varying, effects._replace(unit=True))
    return within | redundant_columns(model, invariant, RemovedEffects(unit=False, time=False))


def _pseudo_panel(formula: str, rows: Rows, instruments: list[str], selection: Selection) -> tuple[Model, Layout]:
    """Return the model of individuals, and its cohort cells. A lag is of the cohort's mean, and leaves the formula."""
    parts = split_formula(formula)
    evaluator = Evaluator(rows)
    if instruments or parts.instruments:
        raise InputError("The pseudo-panel estimators take no instruments: the cohorts serve as such. Remove them.")
    if rows.periods.name is None:
        rows.require_order("A pseudo panel")
    refusal = InputError(
        "In a pseudo panel only the outcome can be lagged, as lag(y), lag(y, 2), ... with none left out."
    )
    outcome = evaluator.parse(parts.outcome)
    lags: dict[int, str] = {}

    def is_lagged_outcome(term: Term) -> bool:
        trees = [evaluator.parse(factor.code) for factor in term.factors]
        if not any(map(is_shifted, [outcome, *trees])):
            return False
        lineage = lineage_of(trees)
        if is_shifted(outcome) or lineage.key != lineage_of([outcome]).key or lineage.lag in lags:
            raise refusal
        lags[lineage.lag] = as_written(term.name, formula)
        return True

    model = build_model(formula, rows, [], selection, is_lagged_outcome)
    if sorted(lags) != list(range(1, len(lags) + 1)):
        raise refusal
    if lags:
        rows.require_order("A lag")
    layout = lay_out(model, "cells")
    if len(lags) >= len(layout.periods):
        raise InputError(f"{len(lags)} lags use up all {len(layout.periods)} periods. Use fewer.")
    names = (*(lags[lag] for lag in sorted(lags)), *layout.data.names)
    return model, layout._replace(data=replace(layout.data, names=names, y_lags=len(lags)))


def _options(estimator: Estimator, model: Model) -> dict[str, Any]:
    """Return the estimator's options, with each term and column under the name that the model gives it."""
    needs = estimator.needs
    options = {**needs.fit_defaults, **estimator.options}
    for option in (*needs.terms, *needs.variables):
        if options.get(option):
            # On a calendar, an option may name the variable behind a lag.
            options[option] = term_names(_listed(options[option]), model, needs.layout == "calendar")
    for option, value in named_columns(estimator.function, options).items():
        if option == WEIGHTS:
            options[option] = model.selected.weights_name
        elif option in (CLUSTER, ABSORB):
            options[option] = group_names(value, option)
        else:
            options[option] = column_key(value, model.selected.codes)
    if needs.declared and PERIOD_TERMS in needs.keywords:
        options.setdefault(PERIOD_TERMS, period_terms(model))
    if needs.declared and PERIOD_DUMMIES in needs.keywords:
        options.setdefault(PERIOD_DUMMIES, period_dummies(model))
    return needs.options_for(options, model.intercept, model.endogenous)
