"""Lays a long model out as the arrays that kernels take, and remembers where each row went."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.algebra.aligned import aligned_zeros
from jaxpanel.core.columns import Column
from jaxpanel.core.panel import History, Panel
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.data.calendar.periods import label_text
from jaxpanel.data.formula.columns import MOST_ENTRIES
from jaxpanel.data.model import Model
from jaxpanel.data.sources import sources
from jaxpanel.errors import InputError

MOST_PERIOD_EFFECTS = 2000


class Layout(NamedTuple):
    """data: a Panel or PseudoPanel. rows: the positions of the complete rows; places: theirs in a flat (T, n).

    units and periods label the two axes. kind: as an estimator declares it.
    """

    data: Any
    rows: np.ndarray | slice
    places: np.ndarray
    units: pd.Index
    periods: list[str]
    kind: Any

    def by_row(self, values: np.ndarray, size: int, otherwise: Any) -> np.ndarray:
        """A (T, n) array's entries in the order of the data's `size` rows."""
        found = values.ravel()[self.places]
        if len(found) == size:
            return found
        everywhere = np.full(size, otherwise, found.dtype)
        everywhere[self.rows] = found
        return everywhere


def lay_out(model: Model, kind: str, invariant: tuple[str, ...] = ()) -> Layout:
    """`kind` is an estimator's layout, as it declares it. The `invariant` terms get one value per unit."""
    return filled(placed(model, kind), model, invariant)


def placed(model: Model, kind: str) -> Layout:
    """A layout with its shape, (T, n), in place of the data, so that one too large is refused before it is made."""
    rows, chosen = model.rows, slice(None) if model.complete.all() else np.flatnonzero(model.complete)
    unit_codes, unit = _compact(rows.unit[chosen], len(rows.units))
    n, size, labelled = len(unit_codes), len(unit), rows.period[chosen]
    occurring = np.unique(rows.calendar.steps[np.bincount(labelled, minlength=len(rows.periods)) > 0])
    if kind == "calendar":
        steps: Any = range(occurring[0], occurring[-1] + 1)
        period, T = (rows.calendar.steps - occurring[0])[labelled], len(steps)
    else:
        period, steps, T = np.searchsorted(occurring, rows.calendar.steps)[labelled], occurring, len(occurring)
        if kind == "rows" and size < n * T:
            period = _rank_within(unit, period, T)
            steps, T = (), int(period.max()) + 1
    _check_size(n, T, 1 + len(model.regressors) + len(model.instruments), size, kind)
    labels = dict(zip(rows.calendar.steps.tolist(), map(label_text, rows.periods), strict=True)) if len(steps) else {}
    periods = [labels.get(step, "") for step in steps]
    period *= n
    period += unit
    return Layout((T, n), chosen, period, rows.units[unit_codes], periods, kind)


def filled(layout: Layout, model: Model, invariant: tuple[str, ...] = ()) -> Layout:
    (T, n), chosen, places = layout.data, layout.rows, layout.places
    if layout.kind == "cells":
        return layout._replace(data=_cells(model, chosen, places % n, places // n, (n, T)))

    def grid(columns: Mapping[str, np.ndarray], names: Sequence[str]) -> Any:
        array = aligned_zeros(len(names), T * n)
        for target, name in zip(array, names, strict=True):
            target[places] = columns[name][chosen]
        return array.reshape(-1, T, n)

    names = tuple(name for name in model.regressors if name not in invariant)
    observed: Any = None
    if len(places) < n * T:
        observed = np.zeros((T, n), bool)
        observed.ravel()[places] = True
    constant: Any = np.zeros((len(invariant), n))
    for target, name in zip(constant, invariant, strict=True):
        target[places % n] = model.regressors[name][chosen]
    panel = Panel(
        outcome=grid({"y": model.y}, ["y"])[0],
        regressors=grid(model.regressors, names),
        unit_regressors=constant if invariant else None,
        outside=grid(model.instruments, list(model.instruments)) if model.instruments else None,
        observed=observed,
        history=_history(model, names, layout) if layout.kind == "calendar" else None,
        extras=None,
        names=names,
        invariant_names=invariant,
        instrument_names=tuple(model.instruments),
        columns=_further_columns(model, layout) or None,
    )
    return layout._replace(data=panel)


def _further_columns(model: Model, layout: Layout) -> dict[str, Column]:
    """A group that never changes within a unit takes one number per unit."""
    (T, n), columns = layout.data, {}
    unit = layout.places % n if model.selected.codes else layout.places
    for name, codes in model.selected.codes.items():
        occurring, codes = _compact(codes[layout.rows], codes.max() + 1)
        values: Any = np.zeros((1, n), np.int32)
        values[0, unit] = codes
        if (values[0, unit[:1000]] != codes[:1000]).any() or (values[0, unit] != codes).any():
            values = np.zeros((T, n), np.int32)
            values.ravel()[layout.places] = codes
        columns[name] = Column(values, len(occurring))
    numbers = dict(model.selected.numbers)
    if model.selected.weights is not None:
        numbers[model.selected.weights_name] = model.selected.weights
    for name, by_row in numbers.items():
        values = aligned_zeros(T * n)
        values[layout.places] = by_row[layout.rows]
        columns[name] = Column(values.reshape(T, n))
    return columns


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


def _history(model: Model, names: tuple[str, ...], layout: Layout) -> History:
    """Every value of those variables up to the last period, also from rows that are not complete."""
    rows, (variables, terms) = model.rows, sources(model, names)
    position = np.full(len(rows.units), -1)
    n, end = len(layout.units), int(rows.step[layout.rows].max()) + 1
    position[rows.unit[layout.rows]] = layout.places % n
    chosen = np.flatnonzero(rows.placed & (position[rows.unit] >= 0) & (rows.step < end))
    first = int(rows.step[chosen].min())
    _check_size(n, end - first, len(variables), len(chosen), "calendar")
    series = np.full((len(variables), end - first, n), np.nan)
    places = rows.step[chosen] - first, position[rows.unit[chosen]]
    for target, variable in zip(series, variables, strict=True):
        target[places] = variable.values()[chosen]
    known = np.isfinite(series)
    arrays: Any = np.where(known, series, 0), None if known.all() else known
    return History(arrays[0], arrays[1], tuple(v.name for v in variables), terms, tuple(v.uses for v in variables))


def _cells(
    model: Model, chosen: np.ndarray | slice, cohort: np.ndarray, period: np.ndarray, shape: tuple[int, int]
) -> PseudoPanel:
    x = np.stack([values[chosen] for values in model.regressors.values()] or [np.zeros(len(cohort))], axis=1)
    return PseudoPanel.from_individuals(
        model.y[chosen], x[:, : len(model.regressors)], cohort, period, shape, names=list(model.regressors)
    )
