"""Evaluates a formula's terms on the user's rows. `lag`, `lead` and `diff` follow the calendar."""

import ast
import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, counted, listing, unknown
from jaxpanel.fitting.cleaning import MISSING, looks_numeric
from jaxpanel.fitting.rows import Rows, column, column_name

MOST_ENTRIES = 3 * 10**8
_NAME = r"[^\W\d]\w*"
_INSTRUMENTED = re.compile(
    r"\[(?P<endogenous>(?:[^\[\]~]|\[[^\[\]~]*\])*)~(?P<instruments>(?:[^\[\]~]|\[[^\[\]~]*\])*)\]"
)


class Parts(NamedTuple):
    """A formula as text: the outcome, all regressors, those of them that are endogenous, and outside instruments."""

    outcome: str
    regressors: str
    endogenous: list[str]
    instruments: list[str]


class Terms(NamedTuple):
    """Columns by name, NaN where a value is missing; the data columns they read; whether there is an intercept."""

    columns: dict[str, np.ndarray]
    variables: dict[str, pd.Series]
    intercept: bool


def split_formula(formula: str) -> Parts:
    blocks = list(_INSTRUMENTED.finditer(formula)) if isinstance(formula, str) else []
    sides = _INSTRUMENTED.sub(lambda block: block["endogenous"], formula).split("~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"Cannot read the formula {formula!r}. Write it as 'y ~ x1 + x2', with instruments as '[x2 ~ z]'."
        )
    if "|" in re.sub(r"\(.*\)|`.*`", "", sides[1]):
        raise InputError(
            "A formula takes no '|'. Effects come from the estimator and time_effects; instruments go in '[x ~ z]'."
        )
    return Parts(
        sides[0].strip(),
        sides[1].strip(),
        *([block[part] for block in blocks] for part in ("endogenous", "instruments")),
    )


def evaluate(text: str, rows: Rows, keep: np.ndarray | None = None) -> Terms:
    """The columns of one side of a formula. With `keep`, categories are those that occur in these rows."""
    if re.fullmatch(rf"{_NAME}(\s*\+\s*{_NAME})*", text := text.strip()):
        # Plain numeric columns are the common case, and need neither formulaic's import nor its copies.
        variables = _variables(re.findall(_NAME, text), rows, text)
        if all(pd.api.types.is_numeric_dtype(values) for values in variables.values()):
            return Terms(
                {name: values.to_numpy(float, na_value=np.nan) for name, values in variables.items()}, variables, True
            )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the log of a negative number is counted, and the log of 0 refused
            return _with_formulaic(text, rows, keep)
    except Exception as error:
        for cause in (error, error.__cause__):
            if isinstance(cause, InputError):
                raise cause from None
        reason = str(error).strip().splitlines()[0].rstrip(".")
        raise InputError(
            f"Cannot evaluate {text!r}: {reason}. Check the formula; put odd column names in `backticks`."
        ) from error


def _with_formulaic(text: str, rows: Rows, keep: np.ndarray | None) -> Terms:
    import formulaic

    def lag(values: Any, periods: int = 1) -> pd.Series:
        return rows.shifted(values, periods)

    def lead(values: Any, periods: int = 1) -> pd.Series:
        return rows.shifted(values, -periods)

    def diff(values: Any, periods: int = 1) -> pd.Series:
        return rows.shifted(values, 0) - rows.shifted(values, periods)

    variables = _variables(_names_in(text), rows, text)
    frame = pd.DataFrame(variables, index=pd.RangeIndex(len(rows.frame)))
    context = {"lag": lag, "lead": lead, "diff": diff, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
    dropped = None if keep is None else set(np.flatnonzero(~keep).tolist())
    matrix = formulaic.model_matrix(text, frame, context=context, drop_rows=dropped)
    # Dummies are right only on the complete rows. Other terms keep their values wherever they have one.
    everywhere = (
        matrix
        if len(matrix) == len(frame)
        else formulaic.model_matrix(text, frame, context=context, na_action="ignore")
    )
    columns = {}
    for name in matrix.columns.drop("Intercept", errors="ignore"):
        source = everywhere if "[" not in name and name in everywhere else matrix
        columns[_as_written(name, text)] = source[name].astype(float).reindex(frame.index).to_numpy()
    return Terms(columns, variables, "Intercept" in matrix.columns)


def _names_in(text: str) -> list[str]:
    """The names that must be columns: not functions, modules, keywords of a call, or quoted text."""
    quoted = re.findall(r"`([^`]+)`", text) + re.findall(r"\bQ\(['\"](.+?)['\"]\)", text)
    bare = re.sub(r"`[^`]+`|'[^']*'|\"[^\"]*\"", " ", text)
    names = re.findall(rf"(?<![\w.])({_NAME}(?:\.\w+)*)(?![\w.]|\s*\(|\s*=[^=])", bare)
    special = {
        "True",
        "False",
        "None",
        "and",
        "or",
        "not",
        "in",
        "if",
        "else",
        "Sum",
        "Treatment",
        "Helmert",
        "Diff",
        "Poly",
        "int",
        "float",
        "str",
    }
    methods = re.findall(rf"(?<![\w.])({_NAME})(?:\.\w+)+\s*\(", bare)
    return quoted + [
        name for name in names + methods if name not in special and name.split(".")[0] not in ("np", "contr")
    ]


def _variables(names: Iterable[str], rows: Rows, text: str) -> dict[str, pd.Series]:
    variables = {}
    for name in dict.fromkeys(names):
        if column_name(rows.frame, name) is None:
            if "." not in name or column_name(rows.frame, name.split(".")[0]) is None:
                raise unknown("column", name, rows.frame.columns)
            name = name.split(".")[0]
        values = column(rows.frame, name)
        as_category = re.search(rf"\bC\(\s*`?{re.escape(name)}\b", text) is not None
        variables[name] = _usable(values, rows, as_category)
    return variables


def _usable(values: pd.Series, rows: Rows, as_category: bool) -> pd.Series:
    """Numbers as numbers, even if stored as text; other text as categories, if that is plausible."""
    if pd.api.types.is_numeric_dtype(values):
        if as_category and (values.dropna() % 1 == 0).all():
            values = values.astype("Int64").astype(object).where(values.notna())
        elif not as_category:
            return values if isinstance(values.dtype, np.dtype) else pd.Series(values.to_numpy(float, na_value=np.nan))
    elif isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.remove_unused_categories()
    elif pd.api.types.is_object_dtype(values) or pd.api.types.is_string_dtype(values):
        text = values.astype(str).str.strip()
        present = values.notna() & rows.placed & (text != "")
        numeric = present & looks_numeric(text).fillna(False)
        written = present & ~text.isin(MISSING)
        if not as_category and numeric.sum() >= written.sum() / 2:
            numbers = pd.to_numeric(text.where(written), errors="coerce").astype(float)
            stray = written & (~numeric if (written & ~numeric).any() else numbers.isna())
            if stray.any():
                raise InputError(
                    f"The column {values.name} should hold numbers, but has the text "
                    f"{listing(map(repr, text[stray].unique()), 3)} "
                    f"in {rows.describe(stray.to_numpy())}. Correct those cells, or write C({values.name}) "
                    "for categories."
                )
            return numbers
        values = text.where(present).astype(object)
    elif not as_category:
        raise InputError(
            f"The column {values.name} holds {values.dtype} values. Turn it into numbers, or write C({values.name})."
        )
    if (levels := values.nunique()) > 2000 or levels * len(values) > MOST_ENTRIES:
        raise InputError(
            f"{values.name} has {counted(levels, 'level')}, too many for dummies on {len(values):,} rows. "
            "Use unit= and time_effects for such effects, or convert the column to numbers."
        )
    return values


def _as_written(name: str, text: str) -> str:
    """formulaic respaces Python code; give a term back the spelling of the formula."""
    written = re.search(r"\s*".join(map(re.escape, name.replace(" ", ""))), text) if "(" in name else None
    return written[0] if written else name


def same_term(name: str) -> str:
    """A key under which spellings of one term agree."""
    return re.sub(r"[\s`]", "", name)


def lag_of(term: str) -> tuple[str, int]:
    """The expression inside any outer lag(...) of a term, and the total lag."""
    found = re.fullmatch(r"lag\((.+?)(?:,\s*(?:periods\s*=\s*)?(\d+))?\s*\)", term.strip())
    if found is None:
        return term.strip(), 0
    try:
        ast.parse(re.sub(r"`[^`]*`", "_", found[1]).strip(), mode="eval")
    except SyntaxError:  # as in lag(a):lag(b)
        return term.strip(), 0
    inner, lag = lag_of(found[1])
    return inner, lag + int(found[2] or 1)
