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
    """What the user asked for.

    Attributes:
        where: An expression, or one value per row. Likewise `weights`.
        groups: Each a column, or several joined by colons.
        numbers: Further columns or expressions, which the estimator reads as they are.
    """

    where: Any = None
    weights: Any = None
    groups: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()


class Selected(NamedTuple):
    """A `Selection`, evaluated on the rows.

    Attributes:
        left_out: Flags by reason. A row is counted under the first that holds.
        weights: One for each row, or None.
        codes: By group, each row's number, or -1.
        weights_name: What a message calls the weights.
        where_name: The subsample's condition, or "" without one.
        group_columns: The data's columns that the groups read.
        numbers: Those of the `Selection`, by `column_key`.
    """

    left_out: dict[str, np.ndarray]
    weights: np.ndarray | None
    codes: dict[str, np.ndarray]
    weights_name: str
    where_name: str = ""
    group_columns: tuple[str, ...] = ()
    numbers: Mapping[str, np.ndarray] = {}


def group_names(spec: Any, option: str) -> tuple[str, ...]:
    """Return the distinct groups, each spelt as "b:c", from "a, b:c", "a + b^c" or a list of such."""
    texts = [spec] if isinstance(spec, str) else spec
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(
            f"{option} takes names of columns, such as 'state' or ['state', 'year']. Add yours to the data."
        )
    groups = (split_outside_calls(group, ":^#*") for text in texts for group in split_outside_calls(text, ",+"))
    return tuple(dict.fromkeys(":".join(parts) for parts in groups))


def select(selection: Selection, rows: Rows) -> Selected:
    """Evaluate the selection on these rows, and flag those that it leaves out."""
    evaluator = Evaluator(rows)
    left_out: dict[str, np.ndarray] = {}
    in_subsample = rows.placed
    if selection.where is not None:
        condition = _condition(selection.where, evaluator)
        left_out[OUTSIDE] = condition == 0
        left_out["no value for where"] = np.isnan(condition)
        in_subsample = in_subsample & (condition == 1)
        if not in_subsample.any():
            raise InputError(NO_ROW)

    weights = None
    if selection.weights is not None:
        weights = numbers_by_row(selection.weights, "weights", evaluator)
        _check_weights(weights, in_subsample, rows)
        left_out["a missing weight"] = np.isnan(weights)
        left_out["a weight of zero"] = weights == 0
    weights_name = selection.weights if isinstance(selection.weights, str) else GIVEN_ARRAY

    codes_by_group = {group: group_codes(group, evaluator) for group in selection.groups}
    if weights_name in codes_by_group:
        raise InputError(
            f"{weights_name} is both the weight and a group. Make a copy of that column for one of the two."
        )
    for group, codes in codes_by_group.items():
        left_out[f"missing {group}"] = codes < 0
    group_columns = tuple(column for group in selection.groups for column in _columns_behind(group, evaluator))

    numbers = {}
    for column in selection.numbers:
        values = numbers_by_row(column, column, evaluator)
        numbers[column_key(column, codes_by_group)] = values
        left_out[f"missing {column}"] = np.isnan(values)
    where_name = _where_name(selection.where)
    return Selected(left_out, weights, codes_by_group, weights_name, where_name, group_columns, numbers)


def _condition(where: Any, evaluator: Evaluator) -> np.ndarray:
    """Return 1 for each row in which `where` is true, 0 where it is false, and NaN where it has no value."""
    condition = numbers_by_row(where, "where", evaluator)
    if not np.isin(condition[~np.isnan(condition)], (0, 1)).all():
        raise InputError("where must be true or false in each row, as 'year >= 1980' is. Make it a comparison.")
    return condition


def _check_weights(weights: np.ndarray, in_subsample: np.ndarray, rows: Rows) -> None:
    wrong = in_subsample & ((weights < 0) | np.isinf(weights))
    if wrong.any():
        raise InputError(
            f"The weight is negative or infinite in {counted(int(wrong.sum()), 'row')}: {rows.describe(wrong)}. "
            "Correct them, or make them missing."
        )
    if not (in_subsample & (weights > 0)).any():
        raise InputError("Every weight is zero or missing. Name another column, or leave weights out.")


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


def numbers_by_row(spec: Any, option: str, evaluator: Evaluator) -> np.ndarray:
    """Return a float for each row, from an expression or an array. `option` names it in a refusal."""
    frame = evaluator.rows.frame
    refusal = f"{option} must give one number, or truth value, for each row of the data."
    if isinstance(spec, str):
        return evaluator.numbers(evaluator.parse(as_code(spec, frame)), refusal)
    if isinstance(spec, ast.expr):
        return evaluator.numbers(spec, refusal)
    if isinstance(spec, pd.Series) and not spec.index.equals(frame.index):
        raise InputError(f"{option} has another index than the data. Make it a column of the data, and name that.")
    if np.shape(spec) != (len(frame),):
        raise InputError(refusal)
    with explained(option):
        return pd.Series(spec).to_numpy(float, na_value=np.nan)


def as_code(text: str, frame: pd.DataFrame) -> str:
    """Return the text as an expression: in backticks if all of it is a column's name."""
    return f"`{text}`" if re.fullmatch("[^`]+", text) and column_name(frame, text) is not None else text


def group_codes(name: str, evaluator: Evaluator) -> np.ndarray:
    """Return each row's number among the groups that a name such as "a:b" makes, or -1 where a part is missing."""
    first, *others = split_outside_calls(name, ":")
    codes = _codes_of_part(first, evaluator)
    for part in others:
        part_codes = _codes_of_part(part, evaluator)
        is_missing = (codes < 0) | (part_codes < 0)
        codes = np.where(is_missing, -1, _numbered(codes * (part_codes.max() + 1) + part_codes))
    return codes


def _codes_of_part(part: str, evaluator: Evaluator) -> np.ndarray:
    rows = evaluator.rows
    tree = evaluator.parse(as_code(part, rows.frame))
    if isinstance(tree, Variable):
        unit_or_period = rows.codes_of(tree.typed)
        if unit_or_period is not None:
            return unit_or_period
        return _numbered(variable(rows, tree.typed, as_category=True))
    with explained(part):
        values = evaluator.value(tree)
        return values.codes if isinstance(values, Category) else _numbered(values)


def _numbered(values: pd.Series | np.ndarray) -> np.ndarray:
    return pd.factorize(values, size_hint=1024)[0]


def refuse_absorbed_slopes(group: str, rows: Rows) -> None:
    """Refuse state:x where x holds fractions, since other packages would read it as a slope in each state."""
    parts = split_outside_calls(group, ":")
    if len(parts) == 1:
        return
    evaluator = Evaluator(rows)
    for part in parts:
        tree = evaluator.parse(as_code(part, rows.frame))
        if isinstance(tree, Variable) and rows.codes_of(tree.typed) is not None:
            continue
        with explained(part):
            values = (
                variable(rows, tree.typed, as_category=True) if isinstance(tree, Variable) else evaluator.value(tree)
            )
        if isinstance(values, pd.Series) and values.dtype.kind == "f" and (values % 1 > 0).any():
            raise InputError(
                f"{part} holds fractions, so absorb={group!r} may mean groups or slopes. For a group of each value, "
                f"write C({part}) there. For a slope in each group, put C(group):{part} in the formula."
            )
