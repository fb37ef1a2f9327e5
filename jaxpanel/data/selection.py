"""What a fit reads beside its formula: the subsample, the weights, and the groups that it clusters or absorbs by."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.array_types import Vector
from jaxpanel.data.formula.evaluation import Evaluator, explained
from jaxpanel.data.formula.expressions import Variable, variables_in
from jaxpanel.data.formula.text import split_outside_calls
from jaxpanel.data.formula.variables import Category, variable
from jaxpanel.data.rows import Rows, column_name
from jaxpanel.errors import InputError, counted

# A column or an expression, or one value for each row.
RowValues = str | Vector
# Columns to group by, as "a, b:c" or as a list.
GroupNames = str | Sequence[str]

OUTSIDE = "where false"
GIVEN_ARRAY = "the given array"
NO_ROW = "where is true in no row that has a unit and a period. Check that condition."


class Selection(NamedTuple):
    """where, weights: an expression, or one value per row. groups: each a column, or several joined by colons.

    numbers: further columns or expressions, which the estimator reads as they are.
    """

    where: Any = None
    weights: Any = None
    groups: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()


class Selected(NamedTuple):
    """left_out: flags by reason, the first that holds being counted. codes: by group, each row's number, or -1.

    where_name: the subsample's condition, or "" without one. group_columns: the data's columns that the groups read.
    numbers: those of the `Selection`, by `column_key`.
    """

    left_out: dict[str, np.ndarray]
    weights: np.ndarray | None
    codes: dict[str, np.ndarray]
    weights_name: str
    where_name: str = ""
    group_columns: tuple[str, ...] = ()
    numbers: Mapping[str, np.ndarray] = {}


def group_names(given: Any, option: str) -> tuple[str, ...]:
    """From "a, b:c", "a + b^c" or a list of such."""
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(
            f"{option} takes names of columns, such as 'state' or ['state', 'year']. Add yours to the data."
        )
    groups = (split_outside_calls(group, ":^#*") for text in texts for group in split_outside_calls(text, ",+"))
    return tuple(dict.fromkeys(":".join(parts) for parts in groups))


def select(selection: Selection, rows: Rows) -> Selected:
    evaluator, left_out, weights = Evaluator(rows), {}, None
    inside = rows.placed
    if selection.where is not None:
        chosen = numbers_by_row(selection.where, "where", evaluator)
        if not np.isin(chosen[~np.isnan(chosen)], (0, 1)).all():
            raise InputError("where must be true or false in each row, as 'year >= 1980' is. Make it a comparison.")
        left_out, inside = {OUTSIDE: chosen == 0, "no value for where": np.isnan(chosen)}, inside & (chosen == 1)
        if not inside.any():
            raise InputError(NO_ROW)
    if selection.weights is not None:
        weights = numbers_by_row(selection.weights, "weights", evaluator)
        if (wrong := inside & ((weights < 0) | np.isinf(weights))).any():
            raise InputError(
                f"The weight is negative or infinite in {counted(int(wrong.sum()), 'row')}: {rows.describe(wrong)}. "
                "Correct them, or make them missing."
            )
        if not (inside & (weights > 0)).any():
            raise InputError("Every weight is zero or missing. Name another column, or leave weights out.")
        left_out |= {"a missing weight": np.isnan(weights), "a weight of zero": weights == 0}
    codes = {name: group_codes(name, evaluator) for name in selection.groups}
    name = selection.weights if isinstance(selection.weights, str) else GIVEN_ARRAY
    if name in codes:
        raise InputError(f"{name} is both the weight and a group. Make a copy of that column for one of the two.")
    left_out |= {f"missing {group}": own < 0 for group, own in codes.items()}
    group_columns = tuple(read for group in selection.groups for read in _columns_behind(group, evaluator))
    numbers = {}
    for column in selection.numbers:
        values = numbers[column_key(column, codes)] = numbers_by_row(column, column, evaluator)
        left_out[f"missing {column}"] = np.isnan(values)
    return Selected(left_out, weights, codes, name, _where_name(selection.where), group_columns, numbers)


def column_key(name: str, groups: Collection[str]) -> str:
    """Return what a panel calls a column of numbers. The plain name may be taken by the same column's groups."""
    return f"{name}, as numbers" if name in groups else name


def _where_name(where: Any) -> str:
    if where is None:
        return ""
    return where if isinstance(where, str) else GIVEN_ARRAY


def _columns_behind(group: str, evaluator: Evaluator) -> list[str]:
    trees = [evaluator.parse(as_code(part, evaluator.rows.frame)) for part in split_outside_calls(group, ":")]
    return [read.typed for tree in trees for read in variables_in(tree)]


def numbers_by_row(given: Any, option: str, evaluator: Evaluator) -> np.ndarray:
    frame, refusal = evaluator.rows.frame, f"{option} must give one number, or truth value, for each row of the data."
    if isinstance(given, str):
        return evaluator.numbers(evaluator.parse(as_code(given, frame)), refusal)
    if isinstance(given, ast.expr):
        return evaluator.numbers(given, refusal)
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise InputError(f"{option} has another index than the data. Make it a column of the data, and name that.")
    if np.shape(given) != (len(frame),):
        raise InputError(refusal)
    with explained(option):
        return pd.Series(given).to_numpy(float, na_value=np.nan)


def as_code(text: str, frame: pd.DataFrame) -> str:
    """A column's name needs no backticks when it stands alone."""
    return f"`{text}`" if re.fullmatch("[^`]+", text) and column_name(frame, text) is not None else text


def group_codes(name: str, evaluator: Evaluator) -> np.ndarray:
    rows, codes = evaluator.rows, None
    for part in split_outside_calls(name, ":"):
        tree = evaluator.parse(as_code(part, rows.frame))
        if isinstance(tree, Variable) and (own := rows.codes_of(tree.typed)) is None:
            own = _numbered(variable(rows, tree.typed, as_category=True))
        elif not isinstance(tree, Variable):
            with explained(part):
                values = evaluator.value(tree)
                own = values.codes if isinstance(values, Category) else _numbered(values)
        assert own is not None
        if codes is not None:
            missing = (codes < 0) | (own < 0)
            own = np.where(missing, -1, pd.factorize(codes * (own.max() + 1) + own, size_hint=1024)[0])
        codes = own
    assert codes is not None
    return codes


def _numbered(values: pd.Series) -> np.ndarray:
    return pd.factorize(values, size_hint=1024)[0]


def refuse_absorbed_slopes(group: str, rows: Rows) -> None:
    """Other packages read state:x as a slope in each state, and fractions in x suggest that this is meant."""
    parts = split_outside_calls(group, ":")
    if len(parts) == 1:
        return
    evaluator = Evaluator(rows)
    for part in parts:
        tree = evaluator.parse(as_code(part, rows.frame))
        if isinstance(tree, Variable) and rows.codes_of(tree.typed) is not None:
            continue
        with explained(part):
            values = variable(rows, tree.typed, True) if isinstance(tree, Variable) else evaluator.value(tree)
        if isinstance(values, pd.Series) and values.dtype.kind == "f" and (values % 1 > 0).any():
            raise InputError(
                f"{part} holds fractions, so absorb={group!r} may mean groups or slopes. For a group of each value, "
                f"write C({part}) there. For a slope in each group, put C(group):{part} in the formula."
            )
