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
from jaxpanel.data.rows import Rows
from jaxpanel.data.sources import sources
from jaxpanel.errors import InputError

MOST_PERIOD_EFFECTS = 2000


class Layout(NamedTuple):
    """A model as a kernel's arrays, and the way back to the rows of the data.

    Attributes:
        data: A `Panel` or `PseudoPanel`. Between `placed` and `filled` it is only the shape, (T, n).
        rows: The positions of the complete rows in the data.
        places: Their positions in a flattened (T, n) array.
        units: The labels of the last axis.
        periods: The labels of the first; empty if a position on it is not one period.
        kind: The layout that the estimator declares, such as "calendar".
    """

    data: Any
    rows: np.ndarray | slice
    places: np.ndarray
    units: pd.Index
    periods: list[str]
    kind: Any

    def by_row(self, values: np.ndarray, size: int, otherwise: Any) -> np.ndarray:
        """Return a (T, n) array's entries in the order of the data's `size` rows, with `otherwise` in the rest."""
        on_complete_rows = values.ravel()[self.places]
        if len(on_complete_rows) == size:
            return on_complete_rows
        everywhere = np.full(size, otherwise, on_complete_rows.dtype)
        everywhere[self.rows] = on_complete_rows
        return everywhere


def lay_out(model: Model, kind: str, invariant: tuple[str, ...] = ()) -> Layout:
    """Return the model in the `kind` of layout that an estimator declares. `invariant` terms get a value per unit."""
    return filled(placed(model, kind), model, invariant)


def placed(model: Model, kind: str) -> Layout:
    """Return a layout with its shape, (T, n), in place of the data, so that one too large is refused unmade."""
    rows = model.rows
    complete = slice(None) if model.complete.all() else np.flatnonzero(model.complete)
    unit_codes, unit = _compact(rows.unit[complete], len(rows.units))
    n = len(unit_codes)
    n_rows = len(unit)

    label_codes = rows.period[complete]
    label_occurs = np.bincount(label_codes, minlength=len(rows.periods)) > 0
    occurring_steps = np.unique(rows.calendar.steps[label_occurs])
    steps: Any
    if kind == "calendar":
        steps = range(occurring_steps[0], occurring_steps[-1] + 1)
        period = (rows.calendar.steps - occurring_steps[0])[label_codes]
    else:
        steps = occurring_steps
        period = np.searchsorted(occurring_steps, rows.calendar.steps)[label_codes]
    T = len(steps)
    if kind == "rows" and n_rows < n * T:
        # Each unit's rows close up, so a position no longer stands for one period.
        period = _rank_within(unit, period, T)
        steps = ()
        T = int(period.max()) + 1
    _check_size(n, T, 1 + len(model.regressors) + len(model.instruments), n_rows, kind)

    period_labels = _labels_of(steps, rows)
    # In place, to save an array as long as the data.
    places = period
    places *= n
    places += unit
    return Layout((T, n), complete, places, rows.units[unit_codes], period_labels, kind)


def _labels_of(steps: Sequence[int], rows: Rows) -> list[str]:
    """Return the label of each step of the calendar, or "" for one that no row has."""
    if not len(steps):
        return []
    label_by_step = dict(zip(rows.calendar.steps.tolist(), map(label_text, rows.periods), strict=True))
    return [label_by_step.get(step, "") for step in steps]


def filled(layout: Layout, model: Model, invariant: tuple[str, ...] = ()) -> Layout:
    """Return a layout from `placed` with the model's data in it."""
    T, n = layout.data
    places = layout.places
    if layout.kind == "cells":
        return layout._replace(data=_cells(model, layout.rows, places % n, places // n, (n, T)))

    def grid(columns: Mapping[str, np.ndarray], names: Sequence[str]) -> Any:
        array = aligned_zeros(len(names), T * n)
        for target, name in zip(array, names, strict=True):
            target[places] = columns[name][layout.rows]
        return array.reshape(-1, T, n)

    names = tuple(name for name in model.regressors if name not in invariant)
    observed: Any = None
    if len(places) < n * T:
        observed = np.zeros((T, n), bool)
        observed.ravel()[places] = True
    constant: Any = np.zeros((len(invariant), n))
    for target, name in zip(constant, invariant, strict=True):
        target[places % n] = model.regressors[name][layout.rows]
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
    """Return the groups, weights and other columns that options name. A group fixed within units is (1, n)."""
    T, n = layout.data
    columns = {}
    unit = layout.places % n if model.selected.codes else layout.places
    for name, codes in model.selected.codes.items():
        occurring, codes = _compact(codes[layout.rows], codes.max() + 1)
        values: Any = np.zeros((1, n), np.int32)
        values[0, unit] = codes
        # Most groups that change within a unit show it in the first rows.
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
    """Return the codes that occur, and each row's rank among them."""
    occurs = np.bincount(codes, minlength=size) > 0
    ranks = codes if occurs.all() else (np.cumsum(occurs) - 1)[codes]
    return np.flatnonzero(occurs), ranks


def _rank_within(unit: np.ndarray, period: np.ndarray, T: int) -> np.ndarray:
    """Return each row's position among its unit's rows, in order of time."""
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
    """Return the variables behind these terms up to the last period, also from rows that are not complete."""
    rows = model.rows
    variables, terms = sources(model, names)
    n = len(layout.units)
    end = int(rows.step[layout.rows].max()) + 1
    position_of_unit = np.full(len(rows.units), -1)
    position_of_unit[rows.unit[layout.rows]] = layout.places % n
    source_rows = np.flatnonzero(rows.placed & (position_of_unit[rows.unit] >= 0) & (rows.step < end))
    first = int(rows.step[source_rows].min())
    _check_size(n, end - first, len(variables), len(source_rows), "calendar")

    series = np.full((len(variables), end - first, n), np.nan)
    period = rows.step[source_rows] - first
    unit = position_of_unit[rows.unit[source_rows]]
    for target, variable in zip(series, variables, strict=True):
        target[period, unit] = variable.values()[source_rows]
    is_known = np.isfinite(series)
    values: Any = np.where(is_known, series, 0)
    mask: Any = None if is_known.all() else is_known
    variable_names = tuple(variable.name for variable in variables)
    uses = tuple(variable.uses for variable in variables)
    return History(values, mask, variable_names, terms, uses)


def _cells(
    model: Model, complete: np.ndarray | slice, cohort: np.ndarray, period: np.ndarray, shape: tuple[int, int]
) -> PseudoPanel:
    columns = [values[complete] for values in model.regressors.values()]
    x = np.stack(columns, axis=1) if columns else np.zeros((len(cohort), 0))
    return PseudoPanel.from_individuals(model.y[complete], x, cohort, period, shape, names=list(model.regressors))
