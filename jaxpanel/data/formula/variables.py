"""A column of the data as a formula reads it: float64 numbers, truth values, or categories."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.reading.cleaning import MISSING, looks_numeric
from jaxpanel.data.reading.stata import value_labels
from jaxpanel.data.rows import Rows, column, column_name
from jaxpanel.errors import InputError, listing


@dataclass(frozen=True)
class Category:
    """codes: each row's position in `levels`, or -1. `labels` name levels; the rest is as given to `C`."""

    codes: np.ndarray
    levels: list[Any]
    contrasts: Any = None
    spans_intercept: bool = True
    labels: dict[Any, str] | None = None


@dataclass(frozen=True)
class Basis:
    """Several numeric columns from one function, such as `poly`. `redundant` is left out if they span the intercept."""

    columns: dict[Any, np.ndarray]
    redundant: Any = None


def is_logical(values: Any) -> bool:
    return values.dtype.kind == "b" if isinstance(values, pd.Series) else isinstance(values, bool | np.bool_)


def is_numeric(values: Any) -> bool:
    """Truth values count, as 0 and 1."""
    if isinstance(values, pd.Series):
        return pd.api.types.is_numeric_dtype(values.dtype) or is_logical(values)
    return isinstance(values, int | float | np.number | np.bool_)


def floats(values: pd.Series) -> np.ndarray:
    return values.to_numpy() if values.dtype == np.float64 else values.to_numpy(float, na_value=np.nan)


def tidied(values: pd.Series) -> pd.Series:
    """Any numbers as float64, and truth values in pandas' form that can be missing."""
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
    """Numbers as numbers, even if stored as text; other text as it is. Rows without a unit or period have no value."""
    values = column(rows.frame, name)
    # A long code would not survive as a float.
    values = values.convert_dtypes() if as_category and pd.api.types.is_integer_dtype(values.dtype) else tidied(values)
    if pd.api.types.is_string_dtype(values.dtype):
        values = _from_text(values, rows, as_category)
    return values if rows.placed.all() else values.where(rows.placed)


def _from_text(values: pd.Series, rows: Rows, as_category: bool) -> pd.Series:
    text = values.astype(str).str.strip()
    present = values.notna() & rows.placed & (text != "")
    numeric = present & looks_numeric(text).fillna(False)
    written = present & ~text.isin(MISSING)
    if as_category or numeric.sum() < written.sum() / 2:
        return text.where(present).astype(object)
    numbers = pd.to_numeric(text.where(written), errors="coerce").astype(float)
    stray = written & (~numeric if (written & ~numeric).any() else numbers.isna())
    if stray.any():
        raise InputError(
            f"The column {values.name} should hold numbers, but has the text "
            f"{listing(map(repr, text[stray].unique()), 3)} in {rows.describe(stray.to_numpy())}. "
            f"Correct those cells, or write C({values.name}) for categories."
        )
    return numbers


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
    """What `C` makes of a column. Levels are sorted, or in a categorical's own order."""
    codes, distinct = pd.factorize(values, sort=True)
    found = pd.Index(distinct).tolist()
    if truth_as_numbers and all(isinstance(level, bool) for level in found):
        found = [int(level) for level in found]
    if levels is not None:
        if others := [level for level in found if level not in levels]:
            raise InputError(f"levels= lacks {listing(map(repr, others), 5)}, which the data have. Add them.")
        codes, found = np.append([list(levels).index(level) for level in found], -1)[codes], list(levels)
    return Category(codes, found, contrasts, spans_intercept, labels)
