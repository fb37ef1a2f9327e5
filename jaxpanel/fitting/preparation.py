"""Gives an estimator what it needs of a formula: its layout of the data, and its options in the model's terms."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpanel.core.results import as_names
from jaxpanel.errors import InputError, counted, listing
from jaxpanel.estimators.registry import REGISTRY, Entry
from jaxpanel.fitting import diagnosis
from jaxpanel.fitting.formula import lag_of, same_term, split_formula
from jaxpanel.fitting.layout import MOST_PERIOD_EFFECTS, Layout, lay_out, sources
from jaxpanel.fitting.model import Model, build_model, term_names
from jaxpanel.fitting.result import Origin
from jaxpanel.fitting.rows import Rows
from jaxpanel.montecarlo.specs import Estimator, option_names, split_list

_ONE_ROW_IS_ENOUGH = ("pooled", "between")


def prepare(formula: str, rows: Rows, instruments: Any, chosen: Estimator, entry: Entry, name: str | None) -> Origin:
    """`name` is that of a built-in estimator, and None for a user's own, which is checked less."""
    if entry.layout == "cells":
        model, layout = _pseudo_panel(formula, rows, _listed(instruments))
    else:
        rows.refuse_duplicates()
        model = build_model(formula, rows, _listed(instruments))
        layout = _panel(model, entry, chosen, name)
    return Origin(model, layout, replace(chosen, options=_options(chosen, entry, model, name is not None)))


def _listed(names: Any) -> list[str]:
    return split_list(names) if isinstance(names, str) else list(as_names(names))


def _panel(model: Model, entry: Entry, chosen: Estimator, name: str | None) -> Layout:
    """The layout that this estimator needs, after the checks that can name a term."""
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
