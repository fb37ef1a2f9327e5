"""Dates and periods compare by the calendar, however each side spells them."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.codes import MONTHS
from jaxpanel.data.calendar.periods import column_readings, cut_readings, plain_text, read_periods, short_years
from jaxpanel.data.calendar.spans import Spans, Style, order_of, read_alike
from jaxpanel.data.calendar.steps import Periods
from jaxpanel.data.formula.variables import is_numeric
from jaxpanel.data.rows import Rows
from jaxpanel.errors import InputError, listing

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
# So many of a column's labels are searched for a stray date.
_SAMPLE = 100


class Operand:
    """One side of a comparison: a column, or a constant, which is called a cut."""

    def __init__(self, values: Any, rows: Rows, is_time_column: bool = False) -> None:
        self.values = values
        self.rows = rows
        self.is_time_column = is_time_column
        self.is_column = isinstance(values, pd.Series)

    @functools.cached_property
    def _factorized(self) -> tuple[np.ndarray, pd.Index]:
        if not self.is_column:
            return np.zeros(1, int), pd.Index([self.values])
        codes, labels = pd.factorize(self.values, size_hint=1024)
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.categories.take(labels.codes)
        return codes, labels

    @property
    def codes(self) -> np.ndarray:
        return self._factorized[0]

    @property
    def labels(self) -> pd.Index:
        return self._factorized[1]

    @functools.cached_property
    def texts(self) -> list[str]:
        return [plain_text(label) for label in self.labels]

    @functools.cached_property
    def kind(self) -> str:
        """number, text, date or other."""
        if is_numeric(self.values):
            return "number"
        inferred = pd.api.types.infer_dtype(self.labels)
        if inferred in ("integer", "floating", "mixed-integer-float"):
            return "number"
        if inferred in ("datetime64", "datetime", "date", "period"):
            return "date"
        return "text" if inferred == "string" else "other"

    @functools.cached_property
    def periods(self) -> np.ndarray | None:
        """Each label's position among those of the time column, if all are there."""
        if self.rows.periods.name is None or self.kind == "date":
            return None
        positions = {plain_text(label): j for j, label in enumerate(self.rows.calendar.labels)}
        if not all(text in positions for text in self.texts):
            return None
        return np.array([positions[text] for text in self.texts], int)

    @functools.cached_property
    def readings(self) -> tuple[Spans, ...]:
        if self.periods is not None:
            return tuple(spans.take(self.periods) for spans in self.rows.calendar.readings)
        return column_readings(self.labels)

    def readings_beside(self, style: Style) -> tuple[Spans, ...]:
        if not self.is_column:
            return cut_readings(self.values, style)
        if self.readings:
            return read_alike(self.readings, style)
        if self.kind == "number" and style.per_year == 1:
            return short_years(self.labels.to_numpy(float))
        return ()


def by_calendar(op: type, left: Operand, right: Operand, text: str) -> pd.Series | None:
    """Compare two operands by the calendar; return None if they are not dates or periods. `text` is for messages."""
    if op in (ast.In, ast.NotIn):
        among = _is_among(left, right, text)
        return ~among if among is not None and op is ast.NotIn else among
    # The other side is read as the left one is.
    if not left.is_column or (right.is_time_column and not left.is_time_column):
        return by_calendar(_MIRRORED.get(op, op), right, left, text) if right.is_column else None
    is_ordering = op in _MIRRORED
    if not _may_be_periods(left, right, is_ordering, text):
        return None

    present = (left.codes >= 0) & (right.codes >= 0)
    if not present.any():
        return pd.Series(pd.NA, range(len(present)), dtype="boolean")
    # Each distinct pair of labels is compared once.
    pair_codes, pairs = pd.factorize((left.codes * len(right.labels) + right.codes)[present], size_hint=1024)
    left_labels, right_labels = np.divmod(pairs, len(right.labels))
    orders = _orders_in_time(left, right, left_labels, right_labels)
    if not orders:
        steps = _steps_of_labels(left, right, is_ordering, text)
        if steps is None:
            return None
        orders = [np.sign(steps[0][left_labels] - steps[1][right_labels])]

    outcomes = [OPERATORS[op](order, 0) for order in orders]
    if any((outcome != outcomes[0]).any() for outcome in outcomes):
        raise InputError(
            f"{text} can be read in two ways, which choose other rows: the day or the month may come first, or the "
            "labels do not show when their periods begin. Write both sides alike, or both as dates such as 2001-12-31."
        )
    by_row = np.zeros(len(present), bool)
    by_row[present] = outcomes[0][pair_codes]
    return pd.Series(pd.arrays.BooleanArray(by_row, ~present))


def in_calendar_order(values: pd.Series, rows: Rows) -> pd.Series:
    """Return periods as an ordered categorical, if sorting their labels would put them in another order."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if is_categorical and values.cat.ordered and not values.cat.categories.is_monotonic_increasing:
        return values  # the user chose that order
    operand = Operand(values, rows)
    if operand.kind not in ("text", "number") or not len(operand.labels):
        return values
    if operand.periods is not None and rows.calendar.order_doubt:
        return values
    if operand.readings:
        places = operand.readings[0].start
    elif operand.periods is not None:
        places = rows.calendar.steps[operand.periods]
    else:
        return values
    categories = operand.labels[np.argsort(places, kind="stable")]
    if categories.is_monotonic_increasing and not is_categorical:
        return values
    codes = np.append(categories.get_indexer(operand.labels), -1)[operand.codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=True), name=values.name)


def numbers_are_out_of_order(calendar: Periods) -> bool:
    """Return whether the labels sort otherwise as numbers than in time, as 99 and 0 do, or 200112 and 20021."""
    if not calendar.readings:
        return False
    numbers = pd.to_numeric(calendar.labels.astype(object), errors="coerce").to_numpy(float)
    return bool((np.diff(numbers[np.argsort(calendar.readings[0].start)]) < 0).any())


def _is_among(left: Operand, right: Operand, text: str) -> pd.Series | None:
    if not left.is_column or right.is_column or not pd.api.types.is_list_like(right.values):
        return None
    if not left.is_time_column and (left.kind == "number" or (left.kind == "text" and not left.readings)):
        return None
    cuts = list(right.values)
    matches = [by_calendar(ast.Eq, left, Operand(cut, left.rows), text) for cut in cuts]
    if all(match is None for match in matches):
        return None
    among = left.values.isin([cut for cut, match in zip(cuts, matches, strict=True) if match is None])
    among = among.astype("boolean").mask(left.values.isna())
    return functools.reduce(operator.or_, (match for match in matches if match is not None), among)


def _may_be_periods(left: Operand, right: Operand, is_ordering: bool, text: str) -> bool:
    if not is_ordering and isinstance(right.values, str) and not re.search(r"\d", right.values):
        return not pd.api.types.is_string_dtype(left.values.dtype) and left.kind == "date"
    kinds = {left.kind, right.kind}
    if "other" in kinds:
        return False
    if kinds == {"number"}:
        return left.is_time_column and _numbers_mislead(left.rows, right, is_ordering, text)
    if "date" in kinds:
        return True
    if not is_ordering and not right.is_column and left.kind == "text" and right.values in left.labels:
        return False
    # Other digits, such as postcodes, are no periods.
    return left.is_time_column or not all(label.isdigit() for label in left.texts[:_SAMPLE] + right.texts[:_SAMPLE])


def _numbers_mislead(rows: Rows, other: Operand, is_ordering: bool, text: str) -> bool:
    """Whether the time column's numbers are out of order, or are codes such as 200109 beside a year."""
    if is_ordering:
        rows.require_order(text, spacing=False)
    if not rows.calendar.readings:
        return False
    if numbers_are_out_of_order(rows.calendar):
        return True
    is_coded = len(plain_text(rows.calendar.labels[0]).partition(".")[0]) > 4
    return is_coded and all(1800 <= label < 2200 for label in other.labels)


def _orders_in_time(
    left: Operand, right: Operand, left_labels: np.ndarray, right_labels: np.ndarray
) -> list[np.ndarray]:
    """Return the order of each pair of labels, in each way that the two sides can be read."""
    # A cut that is one of the labels stands for that label, but '2002' beside 2002.0 and 2002.25 is the whole year.
    is_a_label = not right.is_column and left.kind != "date" and right.texts[0] in left.texts
    is_a_label = is_a_label and not re.fullmatch(r"\d{4}", right.texts[0])
    orders = []
    for left_spans in left.readings:
        if is_a_label:
            right_readings: Iterable[Spans] = [left_spans.take(np.array([left.texts.index(right.texts[0])]))]
        else:
            right_readings = right.readings_beside(left_spans.style)
        orders += [order_of(left_spans.take(left_labels), spans.take(right_labels)) for spans in right_readings]
    return orders


def _steps_of_labels(
    left: Operand, right: Operand, is_ordering: bool, text: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the places of labels that are not both dates, such as t2 and t10. None for text that is no period."""
    if "date" in (left.kind, right.kind) or (is_ordering and left.readings):
        raise _unreadable(text, right if left.readings else left)
    if not is_ordering or left.kind != right.kind:
        return None
    rows = left.rows
    if left.periods is not None:
        rows.require_order(text, spacing=False)
        if right.periods is not None:
            return rows.calendar.steps[left.periods], rows.calendar.steps[right.periods]
    dtype = left.values.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and right.labels.isin(dtype.categories).all():
        return dtype.categories.get_indexer(left.labels), dtype.categories.get_indexer(right.labels)

    labels = pd.Index([*left.texts, *right.texts]).unique()
    try:
        together = read_periods(labels, "")
    except InputError:
        together = None
    # Other codes, such as the industries C10 and C101, keep the order of the alphabet.
    are_periods = left.periods is not None or right.periods is not None or bool(together and together.readings)
    if together is not None and are_periods and not together.order_doubt:
        return together.steps[labels.get_indexer(left.texts)], together.steps[labels.get_indexer(right.texts)]
    if left.periods is not None:
        raise _unreadable(text, right)
    if all(label in MONTHS for label in labels) or any(map(_is_period, left.texts[:_SAMPLE] + right.texts[:_SAMPLE])):
        raise _unreadable(text, left)
    return None


def _is_period(label: str) -> bool:
    return not label.isdigit() and bool(cut_readings(label, Style()))


def _unreadable(text: str, operand: Operand) -> InputError:
    sample = operand.labels[:_SAMPLE].tolist()
    odd = [label for label in sample if not cut_readings(label, Style())]
    return InputError(
        f"{text} compares periods, but the calendar cannot place {listing(map(repr, odd or sample), 4)}. Write "
        "periods in one way, such as 2001-12-31 or 2001Q4, and leave a cell empty if it has none."
    )
