"""A column of the data as a formula reads it: float64 numbers, truth values, or categories."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpanel.data.reading.numbers import has_amounts, looks_numeric, read_numbers
from jaxpanel.data.reading.options import notation_of, value_labels
from jaxpanel.data.reading.text_columns import without_marks
from jaxpanel.data.rows import Rows, column, column_name
from jaxpanel.errors import InputError, listing


@dataclass(frozen=True)
class Category:
    """A column that becomes dummies.

    Attributes:
        codes: Each row's position in `levels`, or -1.
        contrasts: As given to `C`. Likewise `spans_intercept`.
        labels: Names for the levels.
    """

    codes: np.ndarray
    levels: list[Any]
    contrasts: Any = None
    spans_intercept: bool = True
    labels: dict[Any, str] | None = None


@dataclass(frozen=True)
class MultiColumn:
    """Several numeric columns from one function, such as `poly`. `redundant` is left out if they span the intercept."""

    columns: dict[Any, np.ndarray]
    redundant: Any = None


def is_logical(values: Any) -> bool:
    return values.dtype.kind == "b" if isinstance(values, pd.Series) else isinstance(values, bool | np.bool_)


def is_numeric(values: Any) -> bool:
    """Return whether these are numbers. Truth values count, as 0 and 1."""
    if isinstance(values, pd.Series):
        return pd.api.types.is_numeric_dtype(values.dtype) or is_logical(values)
    return isinstance(values, int | float | np.number | np.bool_)


def floats(values: pd.Series) -> np.ndarray:
    return values.to_numpy() if values.dtype == np.float64 else values.to_numpy(float, na_value=np.nan)


def tidied(values: pd.Series) -> pd.Series:
    """Return any numbers as float64, and truth values in pandas' form that can be missing."""
    if values.dtype == np.float64:
        return values
    if values.dtype == object and pd.api.types.infer_dtype(values) == "boolean":
        return values.astype("boolean")
    if isinstance(values.dtype, pd.CategoricalDtype) or not is_numeric(values):
        return values
    if pd.api.types.is_complex_dtype(values.dtype):
        raise InputError(f"{values.name or 'A term'} holds complex numbers. Take their real part or their size.")
    return values.astype("boolean") if is_logical(values) else pd.Series(floats(values), name=values.name, copy=False)


def variable(rows: Rows, name: str, as_category: bool = False) -> pd.Series:
    """Return a column, with numbers as numbers even if stored as text. Rows without a unit or period are missing."""
    values = column(rows.frame, name)
    # A long code would not survive as a float.
    is_code = as_category and pd.api.types.is_integer_dtype(values.dtype)
    values = values.convert_dtypes() if is_code else tidied(values)
    if pd.api.types.is_string_dtype(values.dtype):
        values = _from_text(values, rows, as_category)
    return values if rows.placed.all() else values.where(rows.placed)


def _from_text(values: pd.Series, rows: Rows, as_category: bool) -> pd.Series:
    """Return a column of text as numbers or as words. One that is mostly numbers never becomes dummies unasked."""
    text = values.astype(str).str.strip()
    text = text.where(values.notna() & rows.placed & (text != ""))
    if as_category:
        return text.astype(object)
    cells = without_marks(pa.array(text, pa.large_string(), from_pandas=True))
    numbers = read_numbers(cells, notation_of(rows.frame), str(values.name))
    if numbers is not None and cells.null_count < len(cells):
        return pd.Series(numbers, name=values.name)

    codes, distinct = pd.factorize(cells.to_pandas())
    distinct_cells = pa.array(distinct, pa.string())
    is_number = np.array([*looks_numeric(distinct_cells).to_pylist(), False])[codes]
    stray = (codes >= 0) & ~is_number
    is_mostly_words = is_number.sum() < stray.sum() or not len(distinct)
    if text.notna().any() and is_mostly_words and not has_amounts(distinct_cells):
        return text.astype(object)
    if stray.any():
        raise InputError(
            f"The column {values.name} should hold numbers, but has the text "
            f"{listing(map(repr, text[stray].unique()), 3)} in {rows.describe(stray)}. Correct those cells, name them "
            f"in missing= (--missing) when you read the file, or write C({values.name}) for categories."
        )
    if len(distinct):
        raise InputError(
            f"The column {values.name} writes its numbers in more than one way: with other decimal marks, currencies "
            f"or percent signs than the rest, among {listing(map(repr, distinct), 6)}. Write them alike."
        )
    return pd.Series(np.full(len(text), np.nan), name=values.name)


def labels_for(rows: Rows, name: str) -> dict[Any, str]:
    return value_labels(rows.frame).get(column_name(rows.frame, name), {})


def category(
    values: pd.Series,
    contrasts: Any = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
    labels: dict[Any, str] | None = None,
    truth_as_numbers: bool = False,
) -> Category:
    """Return what `C` makes of a column. Levels are sorted, or in a categorical's own order."""
    codes, distinct = pd.factorize(values, sort=True)
    occurring = pd.Index(distinct).tolist()
    if truth_as_numbers and all(isinstance(level, bool) for level in occurring):
        occurring = [int(level) for level in occurring]
    if levels is None:
        return Category(codes, occurring, contrasts, spans_intercept, labels)
    unlisted = [level for level in occurring if level not in levels]
    if unlisted:
        raise InputError(f"levels= lacks {listing(map(repr, unlisted), 5)}, which the data have. Add them.")
    listed = list(levels)
    positions = [listed.index(level) for level in occurring]
    return Category(np.append(positions, -1)[codes], listed, contrasts, spans_intercept, labels)
