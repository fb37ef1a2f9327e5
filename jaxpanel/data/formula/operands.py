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
    """Return truth values, from truth values or from numbers that are all 0 or 1."""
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
    all_present = bool(present.all())
    count = int(present.sum())

    def taken(operand: Any) -> Any:
        if not isinstance(operand, pd.Series):
            return operand
        if not all_present:
            operand = operand[present]
        return operand.astype(bool) if is_logical(operand) and not operand.hasnans else operand

    def put_back(values: Any) -> pd.Series:
        values = tidied(pd.Series(values, copy=False).reset_index(drop=True))
        if all_present:
            return values
        positions = np.where(present, np.cumsum(present) - 1, -1)
        return tidied(pd.Series(values.array.take(positions, allow_fill=True)))

    if not count:
        return pd.Series(np.full(size, np.nan))
    result = function(*map(taken, operands))
    # formulaic's transforms wrap their result, with a description of its columns.
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if metadata is not None and metadata.encoder is not None:
        raise InputError("That function codes categories in a way of its own. Use C(), or make the columns first.")
    if isinstance(result, pd.DataFrame | dict) or np.ndim(result) == 2:
        table = pd.DataFrame(result, columns=None if metadata is None else metadata.column_names)
        redundant = metadata.drop_field if metadata is not None and metadata.spans_intercept else None
        return MultiColumn({name: floats(put_back(values)) for name, values in table.items()}, redundant)
    if isinstance(result, pd.Series | pd.Categorical | np.ndarray) and np.shape(result) == (count,):
        return put_back(result)
    return result.to_numpy() if isinstance(result, pd.Series) else result


def uncoded(values: Any) -> Any:
    """Return a categorical as its plain values."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        return tidied(pd.Series(np.asarray(values)))
    return values


def numbers_uncoded(values: Any) -> Any:
    """Return an unordered categorical of numbers as plain numbers, since pandas would refuse to compare it."""
    is_categorical = isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)
    if is_categorical and not values.cat.ordered and kind_of(values) == "number":
        return uncoded(values)
    return values
