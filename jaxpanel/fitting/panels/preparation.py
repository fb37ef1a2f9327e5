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
    Effects,
    Reason,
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


def prepare(formula: str, rows: Rows, instruments: Any, where: Any, chosen: Estimator) -> Origin:
    needs = chosen.needs
    named = named_columns(chosen.function, chosen.options)
    groups = [name for option in named if option in (CLUSTER, ABSORB) for name in group_names(named[option], option)]
    numbers = [_one_name(option, named[option]) for option in named if option not in (CLUSTER, ABSORB, WEIGHTS)]
    selection = Selection(where, named.get(WEIGHTS), tuple(groups), tuple(numbers))
    for group in group_names(named.get(ABSORB, ()), ABSORB):
        refuse_absorbed_slopes(group, rows)
    if needs.layout == "cells":
        refuse_lookalikes(rows)
        model, layout = _pseudo_panel(formula, rows, _listed(instruments), selection)
    else:
        rows.refuse_duplicates()
        refuse_lookalikes(rows)
        variables = [name for option in needs.variables for name in _listed(chosen.options.get(option) or ())]
        model = replace(build_model(formula, rows, _listed(instruments), selection), variables=tuple(variables))
        if model.instruments and not needs.instruments:
            able = [name for name, function in REGISTRY.items() if needs_of(function).instruments]
            raise InputError(
                f"{chosen.label} takes no instruments. Remove them, or use one of {listing(able)}. A function of your "
                "own that reads panel.instruments says so by @jp.estimator(instruments=True)."
            )
        model, layout = _panel(model, chosen)
    return _origin(model, layout, chosen)


def without_flagged(origin: Origin, chosen: Estimator, result: Estimate | Test) -> Origin | None:
    """The fit to try next, if the estimator's own transformation has made dummies or main effects collinear."""
    model = next_model(origin, result, flagged_columns(origin, result))
    return None if model is origin.model else _origin(*_panel(model, chosen), chosen)


def flagged_columns(origin: Origin, result: Estimate | Test) -> dict[str, Reason]:
    if not isinstance(result, Estimate) or np.shape(result.collinear) != np.shape(result.coef):
        return {}
    chosen = origin.estimator
    absorbed = named_columns(chosen.function, chosen.options).get(ABSORB)
    removed = f"{listing(absorbed)} is absorbed" if absorbed else f"{name_of(chosen.function)} has transformed the data"
    reason = Reason(f"collinear once {removed}")
    flags = zip(result.names or (), result.collinear, strict=True)
    return {name: reason for name, flag in flags if flag and name in origin.model.regressors}


def _origin(model: Model, layout: Layout, chosen: Estimator) -> Origin:
    return Origin(model, layout, replace(chosen, options=_options(chosen, model)))


def require_periods(rows: Rows, name: str, needs: Needs, options: Options) -> None:
    """Refuse rows that do not show the periods, or their order, where the estimator has declared that it needs them."""
    kind = needs.layout_with(options)
    if needs.declared and (kind == "calendar" or (kind == "periods" and rows.periods.name is None)):
        rows.require_order(name if kind == needs.layout else f"{name} with these options")


def _one_name(option: str, given: Any) -> str:
    if not isinstance(given, str):
        raise InputError(f"{option} takes the name of a column, or an expression. Add yours to the data.")
    return given


def _listed(names: Any) -> list[str]:
    return split_list(names) if isinstance(names, str) else list(as_names(names))


def _panel(model: Model, chosen: Estimator) -> tuple[Model, Layout]:
    """The model without its redundant dummies, and its layout for this estimator, after checks that name a term."""
    rows, name, needs, options = model.rows, name_of(chosen.function), chosen.needs, chosen.options
    require_periods(rows, name, needs, options)
    companions = {stat: needs_of(test) for stat, test in needs.companions_with(options).items()}
    for stat, own in companions.items():
        require_periods(rows, f"{name}'s test {stat}", own, options)
    layout = placed(model, strictest(*(own.layout_with(options) for own in (needs, *companions.values()))))
    if not needs.single_period and len(layout.places) == len(layout.units):
        raise InputError(
            f"Each of the {counted(len(layout.units), 'unit')} is seen only "
            f"once{' with every term' * bool(model.dropped)}, and "
            f"{name} needs units with several periods. Check the unit column, or use pooled."
        )
    if has_time_effects(options) and len(layout.periods) > MOST_PERIOD_EFFECTS:
        raise InputError(
            f"Time effects are limited to {MOST_PERIOD_EFFECTS:,} periods, not {len(layout.periods):,}. Use a "
            "coarser time column."
        )
    invariant = () if needs.invariant == "keeps" else invariant_terms(model)
    if any(column.optional for column in model.regressors.about.values()):
        model = without_redundant(model, _redundant(model, chosen, invariant))
        invariant = tuple(term for term in invariant if term in model.regressors)
    if invariant and needs.invariant == "refuses":
        raise InputError(
            f"{name} cannot estimate {listing(invariant)}: constant within every unit (time-invariant), and so "
            "absorbed by the unit effects. Drop from the formula, or use fef, which estimates such terms."
        )
    return model, filled(layout, model, invariant)


def _redundant(model: Model, chosen: Estimator, invariant: tuple[str, ...]) -> dict[str, Reason]:
    effects = effects_of(chosen)
    if chosen.needs.invariant != "separates":
        return redundant_columns(model, list(model.regressors), effects)
    varying = [name for name in model.regressors if name not in invariant]
    within = redundant_columns(model, varying, effects._replace(unit=True))
    return within | redundant_columns(model, invariant, Effects(False, False))


def _pseudo_panel(formula: str, rows: Rows, instruments: list[str], selection: Selection) -> tuple[Model, Layout]:
    """Lags here are of the cohort's mean outcome, so they are taken out of the formula, which is about people."""
    parts, evaluator = split_formula(formula), Evaluator(rows)
    if instruments or parts.instruments:
        raise InputError("The pseudo-panel estimators take no instruments: the cohorts serve as such. Remove them.")
    if rows.periods.name is None:
        rows.require_order("A pseudo panel")
    refusal = InputError(
        "In a pseudo panel only the outcome can be lagged, as lag(y), lag(y, 2), ... with none left out."
    )
    outcome, lags = evaluator.parse(parts.outcome), {}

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


def _options(chosen: Estimator, model: Model) -> dict[str, Any]:
    needs = chosen.needs
    options = {**needs.fit_defaults, **chosen.options}
    for option in (*needs.terms, *needs.variables):
        if options.get(option):
            # On a calendar, an option may name the variable behind a lag.
            options[option] = term_names(_listed(options[option]), model, needs.layout == "calendar")
    for option, given in named_columns(chosen.function, options).items():
        if option == WEIGHTS:
            options[option] = model.selected.weights_name
        elif option in (CLUSTER, ABSORB):
            options[option] = group_names(given, option)
        else:
            options[option] = column_key(given, model.selected.codes)
    if needs.declared and PERIOD_TERMS in needs.keywords:
        options.setdefault(PERIOD_TERMS, period_terms(model))
    if needs.declared and PERIOD_DUMMIES in needs.keywords:
        options.setdefault(PERIOD_DUMMIES, period_dummies(model))
    return needs.options_for(options, model.intercept, model.endogenous)
