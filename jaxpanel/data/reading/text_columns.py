"""What a column of text holds: numbers, truth values, codes or words; and which of its cells are missing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxpanel.data.reading.numbers import AmbiguousNumbers, Notation, all_match, contains, plain_floats, read_numbers

# R writes a missing value so, and a parser hands such a cell over as a null if it has no quotation marks.
NA = "NA"
_MISSING_ANYWHERE = (NA, ".", "..", "N/A", "n/a", "n.a.", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "<NA>")
MISSING_AMONG_NUMBERS = (*_MISSING_ANYWHERE, "None", "na", ":", "--", "...", "\N{HORIZONTAL ELLIPSIS}")
# Such as 2001.1 and 2001.10.
DECIMAL_CODE = r"\d+[.,](?:[1-9]|1\d)"
LARGEST_EXACT = 2.0**53
_EXACT_DIGITS = 15


class Conventions(NamedTuple):
    """How a file writes its cells.

    Attributes:
        missing: The marks that the user has stated.
        is_quoted: Tells whether the file has a word in quotation marks.
    """

    notation: Notation
    missing: tuple[str, ...] | None = None
    is_quoted: Callable[[str], bool] = lambda word: False


def read_column(cells: pa.Array, conventions: Conventions, name: str) -> pd.Series:
    """Return a column of text as numbers, truth values or words.

    Numbers that could be read in two ways stay text, so that only a fit that uses them is refused.
    """
    stated = conventions.missing or ()
    if not stated and _are_plain_counts(cells):
        return cells.cast(pa.int64()).to_pandas()
    floats = None if stated else plain_floats(cells, conventions.notation)
    if floats is not None and _codes_stay_apart(cells, floats):
        return _whole_if_written_so(cells, floats)

    cells = pc.utf8_trim_whitespace(cells)
    values = without_marks(cells, conventions.missing)
    try:
        floats = read_numbers(values, conventions.notation, name)
    except AmbiguousNumbers:
        return _as_text(values)
    if floats is not None:
        floats = without_stated_numbers(floats, conventions)
        return _whole_if_written_so(values, floats) if _codes_stay_apart(values, floats) else _as_text(values)
    if all_match(values, "(?i:true|false)"):
        return pc.equal(pc.utf8_lower(values), "true").cast(pa.float64()).to_pandas()
    return _as_text(_words(cells, conventions))


def without_marks(cells: pa.Array, stated: tuple[str, ...] | None = None) -> pa.Array:
    """Return the cells with a null for each that would be missing among numbers."""
    return _without(cells, ("", *MISSING_AMONG_NUMBERS, *(stated or ())))


def _without(cells: pa.Array, marks: tuple[str, ...]) -> pa.Array:
    is_marked = pc.is_in(cells, pa.array(marks, cells.type))
    return pc.if_else(is_marked, None, cells) if pc.any(is_marked).as_py() else cells


def without_stated_numbers(floats: np.ndarray, conventions: Conventions) -> np.ndarray:
    """Return the floats with NaN for those stated to be missing, so that missing=-999 also finds -999.0."""
    marks = pd.to_numeric(pd.Series(conventions.missing or (), dtype=object), errors="coerce").to_numpy(float)
    return np.where(np.isin(floats, marks), np.nan, floats)


def are_whole(floats: np.ndarray) -> bool:
    """Whether integers would hold them all exactly."""
    return bool((np.floor(floats) == floats).all() and np.abs(floats).max() < LARGEST_EXACT)


def _as_text(cells: pa.Array) -> pd.Series:
    return cells.to_pandas()


def _are_plain_counts(cells: pa.Array) -> bool:
    """Return whether all cells are plain whole numbers: the commonest column, and quickest read without floats."""
    if cells.null_count or not cells[0].as_py().isdecimal() or not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return False
    return pc.max(pc.binary_length(cells)).as_py() <= _EXACT_DIGITS and not _has_leading_zeros(cells)


def _has_leading_zeros(cells: pa.Array) -> bool:
    is_padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 1))
    return bool(pc.any(is_padded).as_py())


def _whole_if_written_so(cells: pa.Array, floats: np.ndarray) -> pd.Series:
    if are_whole(floats) and not contains(cells, "."):
        return pd.Series(floats.astype(np.int64), copy=False)
    return pd.Series(floats, copy=False)


def _codes_stay_apart(cells: pa.Array, floats: np.ndarray) -> bool:
    """Return whether distinct cells stay distinct as numbers.

    As numbers, some codes would merge: 007 and 7, 2001.1 and 2001.10, or two that are longer than a float.
    """
    if (np.floor(floats) < floats).any():
        may_merge = all_match(cells, DECIMAL_CODE)
    elif (np.abs(floats) >= LARGEST_EXACT).any():
        return not all_match(cells, r"-?\d+")
    else:
        may_merge = _has_leading_zeros(cells) and all_match(cells, r"\d+")
    return not may_merge or len(cells.drop_null().unique()) == pd.Series(floats).nunique()


def _words(cells: pa.Array, conventions: Conventions) -> pa.Array:
    if conventions.missing is not None:
        return _without(cells.fill_null(NA), ("", *conventions.missing))

    with_na = _without(cells, ("", *(mark for mark in _MISSING_ANYWHERE if mark != NA)))
    if not cells.null_count and not pc.any(pc.equal(cells, NA)).as_py():
        return with_na
    others = _without(with_na, (NA,))
    distinct = others.drop_null().unique()
    if cells.null_count and conventions.is_quoted(distinct[0].as_py()):
        # As R writes them: a bare NA is missing, and so one in quotation marks is not.
        return with_na
    if _could_hold_na(distinct):
        return pc.if_else(cells.is_null(), NA, with_na)
    return others


def _could_hold_na(distinct: pa.Array) -> bool:
    """Whether NA is Namibia or North America here, as it is not beside USA and FRA, or MALE and FEMALE."""
    is_like_na = pc.match_substring_regex(distinct, "^([A-Z][A-Z]|[0-9][A-Z]|EMEA|APAC|LATAM)$")
    is_an_answer = all_match(distinct, "YES|NO")
    return all_match(distinct, "[A-Z0-9][A-Z0-9_-]*") and pc.mean(is_like_na).as_py() >= 0.5 and not is_an_answer
