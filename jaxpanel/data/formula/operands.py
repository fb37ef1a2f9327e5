"""Values in the form that an operation takes, on the rows where all of its operands have one."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.formula.variables import MultiColumn, floats, is_logical, is_numeric, tidied
from jaxpanel.errors import InputError


def kind_of(values: Any) -> str:
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.categories.to_series()
    if is_numeric(values):
        return "number"
    is_text = pd.api.types.is_string_dtype(values.dtype) if isinstance(values, pd.Series) else isinstance(values, str)
    return "text" if is_text else "other"


def as_number(values: Any) -> Any:
    return pd.Series(floats(values), copy=False) if isinstance(values, pd.Series) else np.float64(values)


def as_truth(values: Any, node: ast.expr) -> Any:
    """Truth values as they are, and numbers if all are 0 or 1."""
    if is_logical(values):
        return values
    if isinstance(values, pd.Series) and is_numeric(values) and values.dropna().isin((0, 1)).all():
        return values.astype("boolean")
    raise InputError(
        f"{ast.unparse(node)} needs values that are true or false, or 0 or 1. Make them by a comparison, such as x > 0."
    )


def where_present(function: Callable[..., Any], *operands: Any, every_row: bool = False) -> Any:
    """Call it on the rows where every operand has a value, and put what it returns back in those rows."""
    columns = [operand for operand in operands if isinstance(operand, pd.Series)]
    if not columns:
        return function(*operands)
    size = len(columns[0])
    present = np.ones(size, bool) if every_row else np.logical_and.reduce([c.notna().to_numpy() for c in columns])
    whole, count = bool(present.all()), int(present.sum())

    def taken(operand: Any) -> Any:
        if not isinstance(operand, pd.Series):
            return operand
        operand = operand if whole else operand[present]
        return operand.astype(bool) if is_logical(operand) and not operand.hasnans else operand

    def put_back(values: Any) -> pd.Series:
        values = tidied(pd.Series(values, copy=False).reset_index(drop=True))
        positions = np.where(present, np.cumsum(present) - 1, -1) if not whole else None
        return values if positions is None else tidied(pd.Series(values.array.take(positions, allow_fill=True)))

    if not count:
        return pd.Series(np.full(size, np.nan))
    result = function(*map(taken, operands))
    about, result = getattr(result, "__formulaic_metadata__", None), getattr(result, "__wrapped__", result)
    if about is not None and about.encoder is not None:
        raise InputError("That function codes categories in a way of its own. Use C(), or make the columns first.")
    if isinstance(result, pd.DataFrame | dict) or np.ndim(result) == 2:
        table = pd.DataFrame(result, columns=None if about is None else about.column_names)
        redundant = about.drop_field if about is not None and about.spans_intercept else None
        return MultiColumn({name: floats(put_back(values)) for name, values in table.items()}, redundant)
    if isinstance(result, pd.Series | pd.Categorical | np.ndarray) and np.shape(result) == (count,):
        return put_back(result)
    return result.to_numpy() if isinstance(result, pd.Series) else result


def uncoded(values: Any) -> Any:
    """A categorical as its plain values."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        return tidied(pd.Series(np.asarray(values)))
    return values


def numbers_uncoded(values: Any) -> Any:
    """Numbers keep their own order in a categorical that has none, which pandas would refuse to compare."""
    is_categorical = isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)
    if is_categorical and not values.cat.ordered and kind_of(values) == "number":
        return uncoded(values)
    return values
