"""Lays a long model out as the arrays that kernels take, and remembers where each row went."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.panel import History, Panel
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.errors import InputError
from jaxpanel.fitting.formula import MOST_ENTRIES, evaluate, lag_of, same_term
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.periods import label_text

MOST_PERIOD_EFFECTS = 2000


class Layout(NamedTuple):
    """data: a Panel or PseudoPanel. rows: the positions of the complete rows; places: theirs in a flat (T, n).

    units and periods label the two axes.
    """

    data: Any
    rows: np.ndarray
    places: np.ndarray
    units: pd.Index
    periods: list[str]


def lay_out(model: Model, kind: str, invariant: tuple[str, ...] = ()) -> Layout:
    """`kind` is an estimator's layout, as in the registry. The `invariant` terms get one value per unit."""
    rows, chosen = model.rows, np.flatnonzero(model.complete)
    unit_codes, unit = _compact(rows.unit[chosen], len(rows.units))
    n = len(unit_codes)
    if kind == "calendar":
        first = int(rows.step[chosen].min())
        period, T = rows.step[chosen] - first, int(rows.step[chosen].max()) - first + 1
        steps: Any = range(first, first + T)
    else:
        by_step = np.argsort(rows.calendar.steps)
        ranks, period = _compact(np.argsort(by_step)[rows.period[chosen]], len(by_step))
        steps, T = rows.calendar.steps[by_step][ranks], len(ranks)
        if kind == "rows" and len(chosen) < n * T:
            period = _rank_within(unit, period, T)
            steps, T = (), int(period.max()) + 1
    _check_size(n, T, 1 + len(model.regressors) + len(model.instruments), len(chosen), kind)
    labels = dict(zip(rows.calendar.steps.tolist(), map(label_text, rows.periods), strict=True)) if len(steps) else {}
    periods, places = [labels.get(step, "") for step in steps], period * n + unit
    units = rows.units[unit_codes]
    if kind == "cells":
        return Layout(_cells(model, chosen, unit, period, (n, T)), chosen, places, units, periods)

    def grid(columns: list[np.ndarray]) -> Any:
        array = np.zeros((len(columns), T * n))
        for target, values in zip(array, columns, strict=True):
            target[places] = values if len(chosen) == len(values) else values[chosen]
        return array.reshape(-1, T, n)

    names = tuple(name for name in model.regressors if name not in invariant)
    observed: Any = None if len(chosen) == n * T else grid([np.ones(len(model.y))])[0] > 0
    constant: Any = np.zeros((len(invariant), n))
    for target, name in zip(constant, invariant, strict=True):
        target[unit] = model.regressors[name][chosen]
    panel = Panel(
        outcome=grid([model.y])[0],
        regressors=grid([model.regressors[name] for name in names]),
        unit_regressors=constant if invariant else None,
        outside=grid(list(model.instruments.values())) if model.instruments else None,
        observed=observed,
        history=_history(model, names, unit_codes, first + T) if kind == "calendar" else None,
        extras=None,
        names=names,
        invariant_names=invariant,
        instrument_names=tuple(model.instruments),
    )
    return Layout(panel, chosen, places, units, periods)


def _compact(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The codes that occur, and each row's rank among them."""
    occurs = np.bincount(codes, minlength=size) > 0
    return np.flatnonzero(occurs), codes if occurs.all() else (np.cumsum(occurs) - 1)[codes]


def _rank_within(unit: np.ndarray, period: np.ndarray, T: int) -> np.ndarray:
    order = np.argsort(unit * T + period, kind="stable")
    counts = np.bincount(unit)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def _check_size(n: int, T: int, columns: int, rows: int, kind: str) -> None:
    # A table that is nearly all empty is refused sooner: it is a wrong time column more often than a panel.
    if n * T * columns > MOST_ENTRIES or (n * T > 2 * 10**7 and n * T > 50 * rows):
        cure = (
            "Split the longest histories, or use fewer rows or terms."
            if kind == "rows"
            else "Use a coarser time column, such as the year, or an estimator that ignores the calendar, such as fe."
        )
        raise InputError(
            f"{n:,} units by {T:,} periods by {columns} columns would take {n * T * columns * 8 / 1e9:,.1f} GB "
            f"for {rows:,} rows, which is past the size limit. {cure}"
        )


def sources(model: Model, names: tuple[str, ...]) -> tuple[list[str], tuple[tuple[int, int], ...]]:
    """The variables behind the terms, the outcome first, and each term's variable and lag."""
    variables, terms = {same_term(model.outcome): model.outcome}, []
    for name in names:
        source, lag = lag_of(name)
        variables.setdefault(same_term(source), source)
        terms.append((list(variables).index(same_term(source)), lag))
    return list(variables.values()), tuple(terms)


def _history(model: Model, names: tuple[str, ...], unit_codes: np.ndarray, end: int) -> History:
    """Every value of those variables up to the last period, also from rows that are not complete."""
    rows, (variables, terms) = model.rows, sources(model, names)
    position = np.full(len(rows.units), -1)
    position[unit_codes] = np.arange(len(unit_codes))
    chosen = np.flatnonzero(rows.placed & (position[rows.unit] >= 0) & (rows.step < end))
    first = int(rows.step[chosen].min())
    _check_size(len(unit_codes), end - first, len(variables), len(chosen), "calendar")
    series = np.full((len(variables), end - first, len(unit_codes)), np.nan)
    own = {model.outcome: model.y, **model.regressors}
    for target, name in zip(series, variables, strict=True):
        values = own[name] if name in own else next(iter(evaluate(f"I({name})", rows).columns.values()))
        target[rows.step[chosen] - first, position[rows.unit[chosen]]] = values[chosen]
    known = np.isfinite(series)
    arrays: Any = np.where(known, series, 0), None if known.all() else known
    return History(arrays[0], arrays[1], tuple(variables), terms)


def _cells(
    model: Model, chosen: np.ndarray, cohort: np.ndarray, period: np.ndarray, shape: tuple[int, int]
) -> PseudoPanel:
    x = np.stack([values[chosen] for values in model.regressors.values()] or [np.zeros(len(chosen))], axis=1)
    return PseudoPanel.from_individuals(
        model.y[chosen], x[:, : len(model.regressors)], cohort, period, shape, names=list(model.regressors)
    )
