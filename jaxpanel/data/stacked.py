"""A fit's rows, where the data stack several series and `where` picks one of them.

The subsample is chosen after lags are taken, so rows that `where` leaves out still give lags. Only those of another
series are set aside before. A row that may or may not belong to the series is ambiguous, and no lag may read it.
"""

import ast
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.codes import MONTHS
from jaxpanel.data.calendar.periods import plain_text
from jaxpanel.data.formula.evaluation import Evaluator
from jaxpanel.data.formula.expressions import function_name, variables_in
from jaxpanel.data.formula.lineage import is_shifted
from jaxpanel.data.rows import Narrowing, Rows, labelled_rows, on_calendar
from jaxpanel.data.selection import NO_ROW, as_code, numbers_by_row
from jaxpanel.errors import InputError

_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ORDERING_METHODS = ("between", "lt", "le", "gt", "ge")


def read_series(
    data: Any, unit: Any, time: Any, frequency: Any, where: Any, needs_unit: bool = True, repeats: bool = False
) -> Rows:
    """Return the rows, less those of other series.

    With `repeats`, a unit may have many rows in a period, as a cohort does.
    """
    labelled = labelled_rows(data, unit, time, needs_unit)
    if where is None or labelled.periods.name is None:
        return on_calendar(labelled, frequency)
    candidates = labelled
    ambiguous = np.zeros(len(labelled.unit), bool)
    if not (repeats or labelled.is_unique):
        foreign, ambiguous = _other_series(labelled, where)
        candidates = labelled.without(foreign)
    rows = _on_one_calendar(candidates, frequency, where)
    other_series = labelled.placed & ~rows.placed
    if not other_series.any() and (repeats or rows.is_unique):
        return rows

    rows = replace(rows, narrowing=Narrowing(other_series, np.zeros_like(other_series), rows.placed))
    wanted = _satisfying(_conditions(where, rows), rows)
    if not repeats:
        ambiguous = ambiguous | _unexplained_duplicates(rows, wanted)
    ambiguous &= rows.placed & ~wanted
    # Where the series has a row of its own, that is the source of a lag.
    has_source = _shares_a_cell(rows, rows.placed & ~ambiguous)
    return replace(rows, narrowing=Narrowing(other_series | ambiguous, ambiguous & ~has_source, wanted))


def _conditions(where: Any, rows: Rows) -> list[Any]:
    """Return the parts of `where` that are joined by `and`, less those with a lag. An array is one part."""
    if not isinstance(where, str):
        return [where]
    parts = _joined_by_and(Evaluator(rows).parse(as_code(where, rows.frame)))
    return [part for part in parts if not is_shifted(part)]


def _joined_by_and(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return [part for value in node.values for part in _joined_by_and(value)]
    return [node]


def _satisfying(conditions: list[Any], rows: Rows) -> np.ndarray:
    evaluator = Evaluator(rows)
    satisfied = rows.placed.copy()
    for condition in conditions:
        satisfied &= numbers_by_row(condition, "where", evaluator) == 1
    if not satisfied.any():
        raise InputError(NO_ROW)
    return satisfied


def _may_name_a_series(condition: Any, rows: Rows) -> bool:
    """Return whether a condition may pick a series, as subject == 'RENT' may, and x > 0 or year == 2001 cannot."""
    if not isinstance(condition, ast.expr):
        return False
    if any(rows.codes_of(variable.typed) is rows.period for variable in variables_in(condition)):
        return False
    for node in ast.walk(condition):
        if isinstance(node, _ORDERINGS) or (isinstance(node, ast.Call) and function_name(node) in _ORDERING_METHODS):
            return False
    return True


def _shares_a_cell(rows: Rows, others: np.ndarray) -> np.ndarray:
    """Whether each row has the unit and period of one of the `others`."""
    cells = pd.Index(rows.unit * len(rows.periods) + rows.period)
    return rows.placed & cells.isin(cells[others])


def _other_series(rows: Rows, where: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that belong to another series, and those that may.

    A condition picks the series if it tells rows of one unit and period apart. Any other only picks the subsample.
    """
    conditions = [condition for condition in _conditions(where, rows) if _may_name_a_series(condition, rows)]
    foreign = np.zeros(len(rows.unit), bool)
    ambiguous = np.zeros(len(rows.unit), bool)
    if not conditions:
        return foreign, ambiguous
    failing = [rows.placed & ~_satisfying([condition], rows) for condition in conditions]
    failures = np.sum(failing, axis=0)
    kept = rows.placed & (failures == 0)
    if not kept.any():
        raise InputError(NO_ROW)
    rivals = _shares_a_cell(rows, kept) & ~kept

    picking = [fails for fails in failing if (rivals & fails & (failures == 1)).any()]
    for fails in picking:
        alone = fails & (failures == 1)
        # Series overlap widely. A few stray duplicates do not show that the other rows are of another series.
        if 2 * np.count_nonzero(rivals & alone) >= min(np.count_nonzero(kept), np.count_nonzero(alone)):
            foreign |= fails
        else:
            ambiguous |= fails

    # Several conditions may each tell the same rows apart, as a series' code and its name do.
    rivals &= ~(foreign | ambiguous)
    alternatives = [fails for fails in failing if rivals.any() and fails[rivals].all()]
    if alternatives:
        fails_all = np.all(alternatives, axis=0)
        if 2 * np.count_nonzero(rivals) >= min(np.count_nonzero(kept), np.count_nonzero(fails_all)):
            foreign |= fails_all
        ambiguous |= np.any(alternatives, axis=0)
    return foreign, ambiguous & ~foreign


def _unexplained_duplicates(rows: Rows, wanted: np.ndarray) -> np.ndarray:
    """Return the rows that the remaining duplicates make ambiguous."""
    if (_shares_a_cell(rows, wanted) & ~wanted).any():
        # Something that names no series tells them apart, so any row that is left out may be of another.
        return ~wanted
    return rows.duplicated


def _on_one_calendar(labelled: Rows, frequency: Any, where: Any) -> Rows:
    """Put the rows on a calendar. If their labels have none, leave out those spelt unlike the subsample's."""
    refusal = None
    try:
        rows = on_calendar(labelled, frequency)
        if not rows.calendar.order_doubt:
            return rows
    except InputError as error:
        refusal = error

    kept = labelled.placed.copy()
    for condition in _conditions(where, labelled):
        try:
            kept &= _satisfying([condition], labelled)
        except InputError:
            continue  # it needs the calendar, or is refused when the subsample is chosen
    spellings = pd.Index([_spelling(label) for label in labelled.periods])
    is_alike = spellings.isin(spellings[labelled.period[kept]])
    if kept.any() and not is_alike.all():
        narrower = on_calendar(labelled.without(~is_alike[labelled.period]), frequency)
        if refusal is not None or not narrower.calendar.order_doubt:
            return narrower
    if refusal is not None:
        raise refusal
    return rows


def _spelling(label: Any) -> str:
    """Return a label's pattern, which is the same for 2001m9 and 2002m10, and another for 2001 or 200109."""
    text = re.sub(r"[a-z]+", lambda word: "month" if word[0] in MONTHS else word[0], plain_text(label))
    return re.sub(r"\d+", lambda digits: "00" if len(digits[0]) == 6 else "0", text)
